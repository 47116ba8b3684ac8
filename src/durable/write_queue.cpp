#include "write_queue.hpp"

#include <algorithm>

namespace nearside::durable {

void WriteQueue::add(Write write) {
  const auto [found, is_new] = by_name_.try_emplace(write->name, Slot{write, write->number});
  Slot& slot = found->second;
  if (is_new) {
    observer_(write->name.second, true);
  } else {
    if (slot.write->number > write->number) return;
    bytes_ -= slot.write->cost();
    line_of(slot).erase(slot.since);
    if (slot.replaced_at == 0) slot.replaced_at = write->number;
    slot.write = std::move(write);
  }
  bytes_ += slot.write->cost();
  line_of(slot)[slot.since] = &slot;
}

void WriteQueue::hurry(const Name& name) {
  const auto found = by_name_.find(name);
  if (found != by_name_.end() && !std::exchange(found->second.is_hurried, true))
    hurried_.push_back(name);
}

std::vector<WriteQueue::Write> WriteQueue::next_batch(std::size_t most, bool is_after_failure) {
  constexpr std::size_t most_bytes = 2 << 20;
  std::vector<Write> batch;
  std::size_t bytes = 0;
  const auto fits = [&](const Name& name) {
    return batch.empty() ||
           (batch.size() < most && bytes < most_bytes && batch[0]->name.first == name.first);
  };
  const auto take = [&](Slot& slot) {
    slot.replaced_at = 0;
    bytes += batch.emplace_back(slot.write)->cost();
  };

  for (; !hurried_.empty() && fits(hurried_.back()); hurried_.pop_back()) {
    const auto found = by_name_.find(hurried_.back());
    if (found != by_name_.end() && std::exchange(found->second.is_hurried, false))
      take(found->second);
  }
  const std::vector<Write> hurried = batch;
  if (!is_after_failure) cursors_ = {};
  const std::size_t first = ++batches_ % 4 == 0 ? 1 : 0;
  for (int round = 0; round < 2 && (round == 0 || batch.empty()); ++round) {
    for (const std::size_t i : {first, 1 - first}) {
      auto next = lines_[i].lower_bound(cursors_[i]);
      for (; next != lines_[i].end() && fits(next->second->write->name); ++next) {
        if (std::ranges::count(hurried, next->second->write) == 0) take(*next->second);
      }
      cursors_[i] = next == lines_[i].end() ? 0 : next->first;
    }
  }
  return batch;
}

void WriteQueue::confirm(const QueuedWrite& write) {
  const auto found = by_name_.find(write.name);
  Slot& slot = found->second;
  line_of(slot).erase(slot.since);
  if (slot.write->number == write.number) {
    bytes_ -= write.cost();
    observer_(write.name.second, false);
    by_name_.erase(found);
  } else {
    slot.since = slot.replaced_at;
    line_of(slot)[slot.since] = &slot;
  }
}

const QueuedWrite* WriteQueue::find(const Name& name) const {
  const auto found = by_name_.find(name);
  return found == by_name_.end() ? nullptr : found->second.write.get();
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
