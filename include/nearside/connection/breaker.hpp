// A node's circuit breaker. It has no I/O, and time is an argument.
//
// Failures in a row open it. It is half-open from the first reply after its cooldown, and closes
// after `probes` replies. The cooldown does not grow with the length of an outage, only when the
// node fails again soon after it had recovered.
#pragma once

#include "nearside/config/settings.hpp"

namespace nearside::upstream {

class Breaker {
 public:
  enum class State : std::uint8_t { closed, open, half_open };

  explicit Breaker(const config::BreakerSettings& settings) : settings_(settings) {}

  void on_failure(Time now, std::size_t count);
  void on_reply(Time now);
  void close() {
    state_ = State::closed;
    streak_ = 0;
  }

  State state() const { return state_; }
  std::string_view state_name() const;
  Time cooled() const { return opened_ + cooldown_; }
  Time opened() const { return opened_; }

 private:
  void open(Time now, bool is_relapse);

  const config::BreakerSettings& settings_;
  State state_ = State::closed;
  std::size_t streak_ = 0;  // of failures while closed, of replies while half-open
  Duration cooldown_{};
  Time failed_ = long_ago;
  Time opened_ = long_ago;
  Time closed_ = long_ago;
};

}  // namespace nearside::upstream
