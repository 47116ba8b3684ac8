// A queue for each class of entry size, a factor of two apart.
//
// next_out() picks a class by its share of the bytes, and not of the entries. So an entry that is
// ten times as large comes to the end of its queue ten times as soon, and needs ten times the hits
// to stay.
#pragma once

#include <bit>
#include <cmath>
#include <vector>

#include "nearside/cache/arena.hpp"

namespace nearside::cache {

class SizedQueues {
 public:
  static constexpr unsigned classes = 16;

  // Its entries are marked with queue numbers from `first` on. With `weighs_size` false, all are in
  // one class.
  SizedQueues(Arena& arena, unsigned first, bool weighs_size)
      : first_(first), weighs_size_(weighs_size) {
    queues_.reserve(classes);
    for (unsigned i = 0; i < classes; ++i) queues_.emplace_back(arena);
  }

  bool holds(const Entry& entry) const { return entry.queue() - first_ < classes; }
  std::size_t size() const { return size_; }
  std::size_t bytes() const { return bytes_; }

  void push(Entry& entry, unsigned frequency = 0) {
    const unsigned its = class_of(entry);
    entry.set_policy_bits(first_ + its, frequency);
    queues_[its].push(entry);
    ++size_;
    bytes_ += Arena::cost(entry.size());
  }
  void remove(Entry& entry) {
    queues_[entry.queue() - first_].remove(entry);
    --size_;
    bytes_ -= Arena::cost(entry.size());
  }

  const Queue& queue_for(const Entry& entry) const { return queues_[class_of(entry)]; }

  // There must be an entry. Steps of the golden ratio spread the picks evenly.
  Entry& next_out() {
    turn_ += 0x9e3779b97f4a7c15U;
    auto byte = static_cast<std::size_t>(std::ldexp(static_cast<double>(turn_ >> 32), -32) *
                                         static_cast<double>(bytes_));
    const Queue* queue = queues_.data();
    for (; byte >= queue->bytes(); ++queue) byte -= queue->bytes();
    return queue->oldest();
  }

 private:
  unsigned class_of(const Entry& entry) const {
    return weighs_size_
               ? std::min(static_cast<unsigned>(std::bit_width(entry.size() >> 7)), classes - 1)
               : 0;
  }

  unsigned first_;
  bool weighs_size_;
  std::vector<Queue> queues_;
  std::size_t size_ = 0;
  std::size_t bytes_ = 0;
  std::uint64_t turn_ = 0;
};

}  // namespace nearside::cache
