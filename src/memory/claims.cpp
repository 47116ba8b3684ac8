// Which claims are granted, and in what order. budget.cpp decides how much there is to grant.
#include "nearside/memory/budget.hpp"

namespace nearside::memory {
namespace {

using namespace std::chrono_literals;

// The finisher's reserve. A larger request passes in pieces, or waits for the cache to shrink.
constexpr std::size_t largest_finish = 1 << 20;

// Clients that read at full speed take a megabyte each within this time. All who use the lane wait.
constexpr Duration patience_of_lane = 20ms;

// Small claims would take each bit of room as it comes free. So while a large one waits, they stand
// back for a part of the time. It is only a part, since the room may never come.
bool is_time_to_stand_back(Time now) {
  return now.time_since_epoch() % 100ms < 20ms;
}

}  // namespace

Claim::Answer Claim::ask(Budget& budget, std::size_t bytes, net::Task& task, Purpose purpose) {
  if (std::exchange(is_refused_, false)) return Answer::refused;
  if (bytes <= granted_) return Answer::granted;
  budget_ = &budget;
  task_ = &task;
  wanted_ = bytes - granted_;
  if (is_waiting()) return Answer::wait;
  purpose_ = purpose;
  budget.take(*this);
  return is_waiting() ? Answer::wait : bytes <= granted_ ? Answer::granted : Answer::refused;
}

void Claim::note_held(std::size_t bytes) {
  const std::size_t unused = granted_ - std::min(granted_, bytes);
  if (unused < unused_) budget_->claimed_ -= std::exchange(unused_, unused) - unused;
}

bool Claim::is_finisher() const {
  return budget_ != nullptr && budget_->finisher_ == this;
}

void Claim::give_back() {
  Budget& budget = *std::exchange(budget_, nullptr);
  if (is_waiting()) budget.leave_line(*this);
  if (budget.finisher_ == this) budget.finisher_ = nullptr;
  if (purpose_ == Purpose::relay) budget.relayed_ -= granted_;
  if (std::exchange(granted_, 0) > 0) --budget.grants_;
  budget.claimed_ -= std::exchange(unused_, 0);
  is_refused_ = false;
  if (budget.waiting_ > 0) budget.loop_.defer(budget.task_);
}

// One that holds something goes ahead of the others, so that it can end and give all back.
void Budget::take(Claim& claim) {
  const Time now = recent_time();
  if (shares_.is_limited() && now - divided_ > 1ms) divide(now);
  Line& line = line_of(claim.purpose_);
  const bool goes_first = claim.granted_ > 0;
  const bool may_pass =
      line.claims.empty() || goes_first || claim.wanted_ < line.claims.front().wanted_ / 4;
  if (may_pass && try_grant(claim, now)) return;
  if (claim.purpose_ == Purpose::shared && has_lane_waited_in_vain_) return;
  if (claim.purpose_ != Purpose::relay) ++waits_;
  ++waiting_;
  line.moved = std::min(line.moved, now);
  goes_first ? line.claims.push_front(claim) : line.claims.push_back(claim);
  // A finisher that waits would keep another from finishing.
  if (finisher_ == &claim) finisher_ = nullptr;
  loop_.defer(task_);
}

bool Budget::try_grant(Claim& claim, Time now) {
  if (!fits(claim, now)) {
    if (!may_finish(claim)) return false;
    finisher_ = &claim;
  }
  if (claim.granted_ == 0) ++grants_;
  if (claim.purpose_ == Purpose::shared) has_lane_waited_in_vain_ = false;
  if (claim.purpose_ == Purpose::relay) relayed_ += claim.wanted_;
  claimed_ += claim.wanted_;
  claim.unused_ += claim.wanted_;
  claim.granted_ += claim.wanted_;
  return true;
}

// A loan may be kept for long, so it must leave some for the others.
std::size_t Budget::room_for(const Claim& claim) const {
  return claim.wanted_ + (claim.purpose_ == Purpose::loan ? headroom() : 0);
}

bool Budget::fits(const Claim& claim, Time now) {
  const auto is_waiting = [this](Purpose purpose) { return !line_of(purpose).claims.empty(); };
  const std::size_t needed = used() + room_for(claim);
  switch (claim.purpose_) {
    case Purpose::lane:
    case Purpose::shared:
    case Purpose::begun: return needed <= size_;
    case Purpose::request:
    case Purpose::reply:
    case Purpose::loan:
      return needed <= size_ && !is_waiting(Purpose::lane) &&
             (!is_waiting(Purpose::begun) || is_stuck(Purpose::begun));
    case Purpose::arrived: {
      const bool yields = is_waiting(Purpose::lane) || is_waiting(Purpose::begun) ||
                          is_waiting(Purpose::request) || is_waiting(Purpose::reply);
      const std::size_t reserve = finisher_ != nullptr ? finisher_->granted_ : 0;
      return needed <= size_ + headroom() + reserve && !(yields && is_time_to_stand_back(now));
    }
    case Purpose::relay:
      return relayed_ == 0 || needed <= size_ || relayed_ + claim.wanted_ <= headroom();
  }
  return false;
}

// No other grant takes the budget past its headroom. So once the last finisher's request has been
// answered there is room for the next, however much the others hold.
bool Budget::may_finish(const Claim& claim) {
  if (claim.granted_ + claim.wanted_ > largest_finish) return false;
  if (finisher_ != nullptr) return finisher_ == &claim;
  const bool is_last_resort =
      (claim.purpose_ == Purpose::request || claim.purpose_ == Purpose::arrived) && grants_ == 0;
  const bool has_begun = claim.purpose_ == Purpose::begun || claim.purpose_ == Purpose::shared;
  // Each new request may stop halfway and keep what it has read, so they get little of the
  // headroom.
  const std::size_t beyond = claim.purpose_ == Purpose::request ? headroom() / 4 : headroom();
  return (has_begun || is_last_resort) && used() <= peak_size_ + beyond;
}

void Budget::leave_line(Claim& claim) {
  Line& line = line_of(claim.purpose_);
  claim.unlink();
  --waiting_;
  if (line.claims.empty()) line.moved = never;
}

void Budget::refuse_first(Line& line, Time now) {
  Claim& first = line.claims.front();
  line.moved = now;
  leave_line(first);
  first.is_refused_ = true;
  loop_.defer(*first.task_);
}

void Budget::grant(Time now) {
  for (Line& line : lines_) {
    while (!line.claims.empty() && try_grant(line.claims.front(), now)) {
      Claim& claim = line.claims.front();
      line.moved = now;
      leave_line(claim);
      loop_.defer(*claim.task_);
    }
  }
  if (Line& shared = line_of(Purpose::shared); shared.moved < now - patience_of_lane) {
    has_lane_waited_in_vain_ = true;
    while (!shared.claims.empty()) refuse_first(shared, now);
  }
}

bool Budget::is_stuck(Purpose purpose) const {
  return lines_[static_cast<std::size_t>(purpose)].moved < recent_time() - 100ms;
}

std::size_t Budget::most_wanted() const {
  std::size_t bytes = 0;
  for (const Line& line : lines_) {
    if (!line.claims.empty()) bytes = std::max(bytes, room_for(line.claims.front()));
  }
  return bytes;
}

Time Budget::stuck_since() const {
  return std::min(overdrawn_since_, std::ranges::min_element(lines_, {}, &Line::moved)->moved);
}

}  // namespace nearside::memory
