// Loads string keys into the cache ahead of their readers: for CACHE.WARM, and at start for rules
// with `warm`.
#pragma once

#include <list>
#include <memory>

#include "nearside/proxy/proxy.hpp"

namespace nearside::refill {

class Warmer;

class Warming {
 public:
  explicit Warming(core::Proxy& proxy);  // it adds CACHE.WARM
  Warming(const Warming&) = delete;
  Warming& operator=(const Warming&) = delete;

  void warm_rules();  // again, after the rules have changed
  bool is_done() const { return prefixes_.empty(); }

 private:
  core::Step run_command(core::Client& client, const command::Call& call);
  void warm_next_rule();

  core::Proxy& proxy_;
  std::list<std::shared_ptr<Warmer>> warmers_;
  std::vector<std::string> prefixes_;  // of the rules that are still to be warmed, from the back
  net::Timer starter_;
};

}  // namespace nearside::refill
