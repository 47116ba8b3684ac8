// Keeps a client's commands in order while several of them are under way. It has no I/O.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "nearside/client/reply.hpp"
#include "nearside/upstream/lane.hpp"
#include "nearside/upstream/slot.hpp"

namespace nearside::core {

class Sequence {
 public:
  // Commands that share a route stay in order: that of one connection, or that of the keys in one
  // epoch of the topology.
  using Route = std::uintptr_t;
  static Route route_of(const void* connection) { return reinterpret_cast<Route>(connection); }
  static Route route_of_keys(std::uint32_t epoch, upstream::LaneUse use = upstream::LaneUse::main) {
    return Route{epoch} << 3 | static_cast<Route>(use) << 1 | 1U;
  }

  // Gives the command's number.
  std::uint64_t on_sent(Order order) {
    ++unanswered_;
    ++by_order_[static_cast<std::size_t>(order)];
    return ++sent_;
  }
  void on_answered(Order order) {
    --by_order_[static_cast<std::size_t>(order)];
    if (--unanswered_ > 0) return;
    guards_.clear();
    has_writes_ = false;
  }
  // Whether anything but reads has been sent since the client was last idle.
  bool has_writes() const { return has_writes_; }
  void note_write() { has_writes_ = true; }

  // A read's reply has been dropped. Those behind it go again too, so that none is older.
  bool is_rereading() const { return is_rereading_; }
  void set_rereading(bool is_rereading) { is_rereading_ = is_rereading; }

  // The only write under way, which was the first command, has not run.
  void start_over() {
    has_writes_ = false;
    is_rereading_ = true;
  }
  Time last_retry() const { return last_retry_; }
  void note_retry(Time now) { last_retry_ = now; }

  std::uint64_t last_number() const { return sent_; }
  std::size_t unanswered() const { return unanswered_; }
  bool is_idle() const { return unanswered_ == 0; }
  std::size_t count(Order order) const { return by_order_[static_cast<std::size_t>(order)]; }
  bool has(Order order) const { return count(order) > 0; }

  // A client changes route only when it is idle.
  bool take_route(Route route) {
    if (is_idle()) route_ = route;
    return route_ == route;
  }

  // While a slot moves, Redis may turn a command with several keys back and still run the next one
  // on one of them. So nothing that conflicts with such a command may follow until it is answered.
  void guard(upstream::Slot slot, bool writes) { guards_.push_back({slot, writes}); }
  bool is_guarded(upstream::Slot slot, bool writes) const {
    return guards_.size() >= most_guards || std::ranges::any_of(guards_, [&](const Guard& guard) {
             return guard.slot == slot && (guard.writes || writes);
           });
  }

 private:
  static constexpr std::size_t most_guards = 256;
  struct Guard {
    upstream::Slot slot;
    bool writes;
  };

  std::uint64_t sent_ = 0;
  std::uint32_t unanswered_ = 0;
  std::array<std::uint32_t, 6> by_order_{};
  bool has_writes_ = false;
  bool is_rereading_ = false;
  Time last_retry_ = long_ago;
  Route route_ = 0;
  std::vector<Guard> guards_;
};

}  // namespace nearside::core
