#include "write_queue.hpp"

#include <algorithm>

namespace nearside::durable {
namespace {

WriteQueue::Entry entry_for(const QueuedWrite& write, WriteQueue::Write value,
                            WriteQueue::Position position) {
  return {write.number, std::move(value), position, static_cast<std::uint32_t>(write.cost()),
          write.is_eventual};
}

}  // namespace

// A node in each of two maps, the key's hold on the cache, and the key itself unless it is short.
std::size_t WriteQueue::index_memory_for(const Name& name) {
  constexpr std::size_t longest_inline = 15;
  return 224 + (name.second.size() > longest_inline ? name.second.size() + 24 : 0);
}

void WriteQueue::link(Slots::iterator found) {
  const Slot& slot = found->second;
  line_of(slot)[slot.since] = found;
  bytes_ += slot.entry.cost;
  if (slot.entry.write) value_memory_ += slot.entry.cost;
}

void WriteQueue::unlink(const Slot& slot) {
  line_of(slot).erase(slot.since);
  bytes_ -= slot.entry.cost;
  if (slot.entry.write) value_memory_ -= slot.entry.cost;
}

void WriteQueue::insert(const Name& name, Entry entry) {
  const std::int64_t number = entry.number;
  link(by_name_.emplace(name, Slot{std::move(entry), number}).first);
  index_memory_ += index_memory_for(name);
  observer_(name.second, true);
}

void WriteQueue::erase(Slots::iterator found) {
  unlink(found->second);
  index_memory_ -= index_memory_for(found->first);
  observer_(found->first.second, false);
  by_name_.erase(found);
}

void WriteQueue::add(const Write& write) {
  const auto found = by_name_.find(write->name);
  if (found == by_name_.end()) return insert(write->name, entry_for(*write, write, 0));
  Slot& slot = found->second;
  if (slot.entry.number > write->number) return;
  unlink(slot);
  if (slot.replaced_at == 0) slot.replaced_at = write->number;
  const bool is_hurried = slot.entry.is_hurried;
  slot.entry = entry_for(*write, write, 0);
  slot.entry.is_hurried = is_hurried;
  link(found);
}

// While Redis keeps up, all values fit, and none is ever read back.
void WriteQueue::note_logged(const QueuedWrite& write, Position position) {
  const auto found = by_name_.find(write.name);
  if (found == by_name_.end() || found->second.entry.number != write.number) return;
  Entry& entry = found->second.entry;
  entry.position = position;
  if (value_memory_ <= allowances_.buffer()) return;
  value_memory_ -= entry.cost;
  entry.write.reset();
}

void WriteQueue::replay(const QueuedWrite& write, Position position) {
  if (const auto found = by_name_.find(write.name); found != by_name_.end()) erase(found);
  replay_done(write.number);
  insert(write.name, entry_for(write, nullptr, position));
}

// During the replay, each slot's `since` is its write's number.
void WriteQueue::replay_done(std::int64_t number) {
  for (const Line& line : lines_) {
    if (const auto found = line.find(number); found != line.end()) erase(found->second);
  }
}

void WriteQueue::hurry(const Name& name) {
  const auto found = by_name_.find(name);
  if (found != by_name_.end() && !std::exchange(found->second.entry.is_hurried, true))
    hurried_.push_back(name);
}

std::vector<WriteQueue::Entry> WriteQueue::next_batch(std::size_t most, std::size_t most_bytes,
                                                      bool is_after_failure) {
  std::vector<Entry> batch;
  std::size_t bytes = 0;
  int database = 0;
  const auto fits = [&](const Name& name) {
    return batch.empty() || (batch.size() < most && bytes < most_bytes && name.first == database);
  };
  const auto take = [&](Slots::iterator found) {
    database = found->first.first;
    found->second.replaced_at = 0;
    bytes += batch.emplace_back(found->second.entry).cost;
  };

  for (; !hurried_.empty() && fits(hurried_.back()); hurried_.pop_back()) {
    const auto found = by_name_.find(hurried_.back());
    if (found != by_name_.end() && std::exchange(found->second.entry.is_hurried, false))
      take(found);
  }
  const std::vector<Entry> hurried = batch;
  if (!is_after_failure) cursors_ = {};
  const std::size_t first = ++batches_ % 4 == 0 ? 1 : 0;
  for (int round = 0; round < 2 && (round == 0 || batch.empty()); ++round) {
    for (const std::size_t i : {first, 1 - first}) {
      auto next = lines_[i].lower_bound(cursors_[i]);
      for (; next != lines_[i].end() && fits(next->second->first); ++next) {
        const Slots::iterator found = next->second;
        if (std::ranges::count(hurried, found->second.entry.number, &Entry::number) == 0)
          take(found);
      }
      cursors_[i] = next == lines_[i].end() ? 0 : next->first;
    }
  }
  return batch;
}

void WriteQueue::confirm(const QueuedWrite& write) {
  const auto found = by_name_.find(write.name);
  Slot& slot = found->second;
  if (slot.entry.number == write.number) return erase(found);
  unlink(slot);
  slot.since = slot.replaced_at;
  link(found);
}

const WriteQueue::Entry* WriteQueue::find(const Name& name) const {
  const auto found = by_name_.find(name);
  return found == by_name_.end() ? nullptr : &found->second.entry;
}

bool WriteQueue::has(const QueuedWrite& write) const {
  const Entry* entry = find(write.name);
  return entry != nullptr && entry->number == write.number;
}

std::int64_t WriteQueue::oldest(const Name& name) const {
  const auto found = by_name_.find(name);
  return found == by_name_.end() ? INT64_MAX : found->second.since;
}

std::int64_t WriteQueue::oldest() const {
  std::int64_t least = INT64_MAX;
  for (const Line& line : lines_) {
    if (!line.empty()) least = std::min(least, line.begin()->first);
  }
  return least;
}

}  // namespace nearside::durable
