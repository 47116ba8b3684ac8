// One Redis server, and what all connections to it share.
#pragma once

#include <set>
#include <string>

#include "nearside/config/settings.hpp"
#include "nearside/net/resolver.hpp"

namespace nearside::upstream {

class Node {
 public:
  Node(net::Loop& loop, const config::Settings& settings, const config::Address& address);

  net::Loop& loop() const { return loop_; }
  const config::Settings& settings() const { return settings_; }
  net::Resolver& resolver() { return resolver_; }
  const std::string& name() const { return name_; }

  int version = 0;  // as in ServerFacts, from the latest greeting

  // These log changes only, however many connections report the same thing.
  void report_up();
  void report_down(const std::string& cause);
  void report_uncached(const std::string& reason);

 private:
  net::Loop& loop_;
  const config::Settings& settings_;
  net::Resolver resolver_;
  std::string name_;
  std::string last_report_;
  std::set<std::string> uncached_reasons_;
};

}  // namespace nearside::upstream
