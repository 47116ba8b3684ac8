// The newest queued write of each key, in the order in which they are to go to Redis. No I/O.
#pragma once

#include <array>
#include <map>
#include <memory>

#include "queued_write.hpp"

namespace nearside::durable {

class WriteQueue {
 public:
  using Write = std::shared_ptr<const QueuedWrite>;

  // It is told when a key gets its first queued write, and when its last is done.
  using Observer = std::function<void(std::string_view key, bool is_queued)>;

  explicit WriteQueue(Observer observer = [](std::string_view, bool) {})
      : observer_(std::move(observer)) {}

  void add(Write write);

  // Of one database: those that somebody waits for, then deferred ones, then eventual ones, which
  // come second in every fourth batch. After a failure it goes on from where it was, so that writes
  // which fail do not hold up the rest.
  std::vector<Write> next_batch(std::size_t most, bool is_after_failure);
  void hurry(const Name& name);
  void confirm(const QueuedWrite& write);  // a newer write of its key stays

  const QueuedWrite* find(const Name& name) const;

  // The lowest number that is still to be done, for the key or for any; INT64_MAX if none is.
  std::int64_t oldest(const Name& name) const;
  std::int64_t oldest() const;

  bool empty() const { return by_name_.empty(); }
  std::size_t size() const { return by_name_.size(); }
  std::size_t bytes() const { return bytes_; }

 private:
  struct Slot {
    Write write;
    std::int64_t since;            // the number of the oldest write that this one stands for
    std::int64_t replaced_at = 0;  // the first that came after the latest batch took it
    bool is_hurried = false;
  };
  using Line = std::map<std::int64_t, Slot*>;  // by `since`

  Line& line_of(const Slot& slot) { return lines_[slot.write->is_eventual ? 1 : 0]; }

  Observer observer_;
  std::map<Name, Slot> by_name_;
  std::array<Line, 2> lines_;
  std::array<std::int64_t, 2> cursors_{};
  std::vector<Name> hurried_;
  std::size_t batches_ = 0;
  std::size_t bytes_ = 0;
};

}  // namespace nearside::durable
