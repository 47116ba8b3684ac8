// The data behind the status page, with the last five minutes second by second.
#pragma once

#include <deque>

#include "nearside/base/histogram.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::telemetry {

class Status {
 public:
  explicit Status(core::Proxy& proxy);

  std::string to_json(bool is_from_this_machine) const;

 private:
  // Counts since the start.
  struct Moment {
    Time time;
    std::uint64_t commands;
    std::uint64_t sent;  // to Redis
    core::ReadCounts reads;
    std::uint64_t stale_replies;
    std::array<Histogram, 3> latency;  // local, forwarded, and Redis's own
  };

  Moment look() const;
  std::string format_history() const;
  std::string format_recent() const;

  core::Proxy& proxy_;
  Time started_ = read_clock();
  std::deque<Moment> history_;
  net::Timer timer_;
};

}  // namespace nearside::telemetry
