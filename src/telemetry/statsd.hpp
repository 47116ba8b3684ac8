// Sends the metrics to StatsD once a second, with DogStatsD tags. A datagram that cannot be sent at
// once is dropped.
#pragma once

#include "metrics.hpp"
#include "nearside/net/resolver.hpp"

namespace nearside::telemetry {

class Statsd {
 public:
  Statsd(proxy::Proxy& proxy, const config::Address& address);
  Statsd(const Statsd&) = delete;
  Statsd& operator=(const Statsd&) = delete;
  ~Statsd();

 private:
  void on_resolved();
  std::vector<std::string> make_lines();
  void send(const std::vector<std::string>& lines);

  proxy::Proxy& proxy_;
  net::Resolver resolver_;
  std::optional<net::SocketAddress> destination_;
  net::Descriptor socket_;
  Time next_lookup_ = long_ago;
  std::map<std::string, std::variant<double, Histogram>> sent_;  // by name and tags
  net::Task resolved_;
  net::Timer timer_;
};

}  // namespace nearside::telemetry
