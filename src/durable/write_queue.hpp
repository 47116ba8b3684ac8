// The newest queued write of each key, in the order in which they are to go to Redis. It is an
// index into the log, and keeps only a few of the values. No I/O.
#pragma once

#include <array>
#include <map>
#include <memory>

#include "nearside/store/allowances.hpp"
#include "nearside/store/write_log.hpp"
#include "queued_write.hpp"

namespace nearside::durable {

class WriteQueue {
 public:
  using Write = std::shared_ptr<const QueuedWrite>;
  using Position = store::WriteLog::Position;

  struct Entry {
    std::int64_t number;
    Write write;            // null if it is only in the log
    Position position = 0;  // once it is in the log
    std::uint32_t cost;
    bool is_eventual;
    bool is_hurried = false;
  };

  // It is told when a key gets its first queued write, and when its last is done.
  using Observer = std::function<void(std::string_view key, bool is_queued)>;

  WriteQueue(const store::Allowances& allowances, Observer observer)
      : allowances_(allowances), observer_(std::move(observer)) {}

  // The value stays in memory at least until note_logged().
  void add(const Write& write);
  void note_logged(const QueuedWrite& write, Position position);

  // For the log's records at start, in their order.
  void replay(const QueuedWrite& write, Position position);
  void replay_done(std::int64_t number);

  // Of one database: those that somebody waits for, then deferred ones, then eventual ones, which
  // come second in every fourth batch. After a failure it goes on from where it was, so that writes
  // which fail do not hold up the rest.
  std::vector<Entry> next_batch(std::size_t most, std::size_t most_bytes, bool is_after_failure);
  void hurry(const Name& name);
  void confirm(const QueuedWrite& write);  // a newer write of its key stays

  const Entry* find(const Name& name) const;
  bool has(const QueuedWrite& write) const;  // as its key's newest

  // The lowest number that is still to be done, for the key or for any; INT64_MAX if none is.
  std::int64_t oldest(const Name& name) const;
  std::int64_t oldest() const;

  bool empty() const { return by_name_.empty(); }
  std::size_t size() const { return by_name_.size(); }
  std::size_t bytes() const { return bytes_; }  // with the values that are only in the log

  static std::size_t index_memory_for(const Name& name);
  std::size_t index_memory() const { return index_memory_; }
  std::size_t memory() const { return index_memory_ + value_memory_; }

 private:
  struct Slot {
    Entry entry;
    std::int64_t since;            // the number of the oldest write that this one stands for
    std::int64_t replaced_at = 0;  // the first that came after the latest batch took it
  };
  using Slots = std::map<Name, Slot>;
  using Line = std::map<std::int64_t, Slots::iterator>;  // by `since`

  Line& line_of(const Slot& slot) { return lines_[slot.entry.is_eventual ? 1 : 0]; }
  void insert(const Name& name, Entry entry);
  void erase(Slots::iterator found);
  // A slot is in its line, and counts in the sums, between these two calls.
  void link(Slots::iterator found);
  void unlink(const Slot& slot);

  const store::Allowances& allowances_;
  Observer observer_;
  Slots by_name_;
  std::array<Line, 2> lines_;
  std::array<std::int64_t, 2> cursors_{};
  std::vector<Name> hurried_;
  std::size_t batches_ = 0;
  std::size_t bytes_ = 0;
  std::size_t index_memory_ = 0;
  std::size_t value_memory_ = 0;
};

}  // namespace nearside::durable
