#include "nearside/connection/breaker.hpp"

#include <algorithm>

namespace nearside::upstream {
namespace {

constexpr Duration first_cooldown = std::chrono::milliseconds(50);

}  // namespace

void Breaker::on_failure(Time now, std::size_t count) {
  if (state_ == State::half_open) open(now, true);
  if (state_ != State::closed) return;
  if (now - failed_ > settings_.window) streak_ = 0;
  failed_ = now;
  streak_ += count;
  if (streak_ >= settings_.failures)
    open(now, closed_ != long_ago && now - closed_ < settings_.window);
}

void Breaker::on_reply(Time now) {
  if (state_ == State::open && now >= cooled()) state_ = State::half_open;
  if (state_ == State::half_open && ++streak_ >= settings_.probes) {
    state_ = State::closed;
    closed_ = now;
  }
  if (state_ == State::closed) streak_ = 0;
}

std::string_view Breaker::state_name() const {
  if (state_ == State::closed) return "closed";
  return state_ == State::open ? "open" : "half-open";
}

void Breaker::open(Time now, bool is_relapse) {
  cooldown_ = std::min(is_relapse ? 2 * cooldown_ : first_cooldown, settings_.max_cooldown);
  state_ = State::open;
  opened_ = now;
  streak_ = 0;
}

}  // namespace nearside::upstream
