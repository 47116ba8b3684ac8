// How long a connection waits for Redis. A link that seems dead is given up at upstream.timeout,
// and a Redis that is only slow at upstream.patience. A connection that stood idle, and carries
// nothing that is unsafe to repeat, is given up as soon as a new one is seen to work.
#include <fmt/format.h>

#include "nearside/config/units.hpp"
#include "nearside/connection/witness.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {

using namespace std::chrono_literals;

namespace {

// So that a verdict of the witness, or a new setting, takes effect soon.
constexpr Duration longest_sleep = 250ms;

}  // namespace

Time Connection::waiting_since() const {
  if (state_ == State::dialing || state_ == State::greeting) return progressed_;
  if (!is_open() || is_idle() || requests_.front()->blocks) return never;
  if (is_paused_ || awaits_memory_ || (is_unfinished_ && output_.empty())) return never;
  return std::max(progressed_, requests_.front()->sent);
}

Duration Connection::timeout() const {
  return std::min(node_.settings().upstream.timeout, node_.settings().upstream.patience);
}

void Connection::start_timers() {
  if (!timer_.running()) timer_.start(std::min(timeout() / 2, longest_sleep));
  if (login_.role == Role::lane && is_open() && !stall_timer_.running())
    stall_timer_.start(node_.stall_after());
}

void Connection::on_timer() {
  if (state_ == State::resting) {
    std::exchange(wants_spare_, false) ? take_spare() : dial();
    return;
  }
  if (requests_.size() <= 1 && waiting_since() == never) return;
  const Time now = read_clock();
  const Time since = std::min(waiting_since(), now);
  if (now - since >= 100ms + 4 * node_.round_trip() && may_be_forgotten() &&
      seems_dead(since, now)) {
    give_up_as_forgotten();
    return;
  }
  if (now - since < timeout() / 2) {
    timer_.start(std::min(since + timeout() / 2 - now, longest_sleep));
    return;
  }

  const bool is_patient = !login_.is_optional || login_.role == Role::lane;
  const Duration patience = is_patient ? node_.settings().upstream.patience : timeout();
  const Duration limit = patience > timeout() && !seems_dead(since, now) ? patience : timeout();
  if (now - since >= limit) {
    const std::string_view stage = stream_.is_handshaking() ? "TLS handshake failed: " : "";
    break_down(fmt::format("{}no reply in {}", stage, config::format_duration(limit)), true);
    return;
  }
  if (now - since >= timeout()) become_overdue(since);
  const Time next = since + (now - since < timeout() ? timeout() : patience);
  timer_.start(std::min(next - now, longest_sleep));
}

bool Connection::may_be_forgotten() const {
  if (state_ == State::greeting) return is_reused_ && has_been_silent(progressed_);
  return is_open() && !is_lent_ && waiting_since() != never &&
         has_been_silent(std::min(requests_.front()->sent, recent_time())) &&
         std::ranges::none_of(requests_, [](const auto& request) { return request->may_pause; });
}

// That is no fault of the node's.
void Connection::give_up_as_forgotten() {
  const Duration silence = waiting_since() - last_input_;
  if (is_open()) {
    close("it stood idle, and no longer answers");
  } else {
    drop_socket();
    dial();
  }
  node_.note_forgotten(silence);
}

bool Connection::prove() {
  if (!is_open() || !has_been_silent(recent_time())) return false;
  if (!is_idle())
    return requests_.front()->sent == never ? !requests_.back()->may_pause : may_be_forgotten();
  ping();
  return true;
}

bool Connection::seems_dead(Time since, Time now) {
  if (stream_.is_retransmitting()) return true;
  if (opinion_ && opinion_since_ == since) {
    // A Redis that has just woken up may have answered the witness a moment before this connection.
    if (opinion_->verdict == Opinion::Verdict::dead)
      return now - opinion_->given >= std::min<Duration>(timeout() / 4, 250ms);
    if (opinion_->given == never || now - opinion_->given < timeout() / 2) return false;
  }
  opinion_ = node_.witness().ask_about(*this);
  opinion_since_ = since;
  return false;
}

void Connection::become_overdue(Time since) {
  if (std::exchange(overdue_since_, since) == since) return;
  node_.note_overdue();
  for (const auto& request : requests_) request->on_overdue();
  wake_all();
}

void Connection::on_stall_timer() {
  if (!is_open() || is_idle() || observer_ == nullptr) return;
  const Time now = read_clock();
  const Duration waited = now - std::min(requests_.front()->sent, now);
  if (waited >= node_.stall_after()) observer_->on_stall();
  stall_timer_.start(waited < node_.stall_after() ? node_.stall_after() - waited
                                                  : std::clamp<Duration>(waited / 4, 2ms, 250ms));
}

const Request* Connection::oldest_of_a_client() const {
  const auto found =
      std::ranges::find_if(requests_, [](const auto& request) { return request->owner != 0; });
  return found != requests_.end() ? found->get() : nullptr;
}

void Connection::let_pass() {
  const Holdup holdup{oldest_of_a_client(), owner_changed_ > requests_.front()->sent - 1s};
  for (const auto& request : requests_) request->on_passed(holdup);
  wake_all();
}

void Connection::keep_alive(Time now) {
  if (has_been_idle_for(node_.environment().idle_limit, now)) ping();
}

}  // namespace nearside::upstream
