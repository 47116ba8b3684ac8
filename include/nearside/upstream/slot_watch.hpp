// Hears at once when a primary gives a slot away in one step, as Redis 8.4 and Valkey 9 can.
//
// Tracking does not tell of that: the old owner announces the slot's keys only when it deletes
// them, and its missing keys never. The Cluster's epoch need not change either. But in the very
// step that gives the slot away, the node ends all subscriptions to shard channels in it. So the
// watch subscribes to one channel in each slot that has had an entry, on a connection of its own.
#pragma once

#include <bitset>
#include <functional>

#include "nearside/connection/connection.hpp"
#include "nearside/upstream/slot.hpp"

namespace nearside::upstream {

inline constexpr std::string_view slot_channel_prefix = "nearside:slot:";

class SlotWatch final : private Connection::Observer {
 public:
  SlotWatch(Node& node, Login login, std::function<void(Slot)> on_lost);
  SlotWatch(const SlotWatch&) = delete;
  SlotWatch& operator=(const SlotWatch&) = delete;
  ~SlotWatch() { connection_.node().slot_watch = nullptr; }

  void add(Slot slot, Time now);
  // Whether confirm() can be expected to prove that the node still has the slot.
  bool covers(Slot slot, Time now) const;
  // Whether the node had the slot at that time, or later.
  bool is_confirmed(Slot slot, Time barrier) const {
    return subscribed_[index(slot)] && connection_.confirmed() >= barrier;
  }
  bool lags(Time barrier) const {
    return connection_.is_open() && connection_.confirmed() < barrier;
  }
  // Runs the task when that may have changed. Callers share one PING.
  void confirm(Time barrier, net::Task& task);

  void keep_alive(Time now) { connection_.keep_alive(now); }
  const std::string& refusal() const { return refusal_; }  // of the latest subscription
  Duration patience() const;                               // with one reply

 private:
  static std::size_t index(Slot slot) { return static_cast<std::size_t>(slot); }

  void on_open() override {}
  void on_close(const Failure& failure, const std::string& cause) override;
  bool on_push(std::string_view frame) override;
  void on_answer(Slot slot, std::string_view reply);

  Connection connection_;
  std::function<void(Slot)> on_lost_;
  std::bitset<slot_count> asked_;
  std::bitset<slot_count> subscribed_;
  std::string refusal_;
  Time next_try_ = long_ago;
};

}  // namespace nearside::upstream
