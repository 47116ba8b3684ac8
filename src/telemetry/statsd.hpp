// Sends the metrics to StatsD once a second, with DogStatsD tags. A datagram that cannot be sent at
// once is dropped.
#pragma once

#include "metrics.hpp"
#include "nearside/net/datagram_sender.hpp"

namespace nearside::telemetry {

class Statsd {
 public:
  Statsd(core::Proxy& proxy, const config::Address& address);
  Statsd(const Statsd&) = delete;
  Statsd& operator=(const Statsd&) = delete;
  ~Statsd();

 private:
  std::vector<std::string> make_lines();
  void send(const std::vector<std::string>& lines);

  core::Proxy& proxy_;
  net::DatagramSender sender_;
  std::map<std::string, std::variant<double, Histogram>> sent_;  // by name and tags
  net::Timer timer_;
};

}  // namespace nearside::telemetry
