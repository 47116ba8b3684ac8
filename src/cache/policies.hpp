// The policies. Each is explained at the top of its own file.
#pragma once

#include "nearside/cache/policy.hpp"

namespace nearside::cache {

std::unique_ptr<Policy> make_fifo(Arena& arena);
std::unique_ptr<Policy> make_lru(Arena& arena);
std::unique_ptr<Policy> make_lfu(Arena& arena);
std::unique_ptr<Policy> make_arc(Arena& arena);
std::unique_ptr<Policy> make_s3fifo(Arena& arena);
std::unique_ptr<Policy> make_tinylfu(Arena& arena);
std::unique_ptr<Policy> make_adaptive(Arena& arena, bool weighs_size);

// A policy that gives entries a second chance passes over at most this many for one victim, so
// that a cache in which everything has been hit does not hold the loop.
inline constexpr int most_second_chances = 256;

// A policy's entries, each in one of its queues.
class Queues {
 public:
  Queues(Arena& arena, std::size_t count) {
    queues_.reserve(count);
    for (std::size_t i = 0; i < count; ++i) queues_.emplace_back(arena);
  }

  const Queue& operator[](unsigned queue) const { return queues_[queue]; }

  void push(Entry& entry, unsigned queue, unsigned frequency = 0) {
    entry.set_policy_bits(queue, frequency);
    queues_[queue].push(entry);
    ++size_;
    bytes_ += Arena::cost(entry.size());
  }
  void remove(Entry& entry) {
    queues_[entry.queue()].remove(entry);
    --size_;
    bytes_ -= Arena::cost(entry.size());
  }
  void move(Entry& entry, unsigned queue, unsigned frequency = 0) {
    queues_[entry.queue()].remove(entry);
    entry.set_policy_bits(queue, frequency);
    queues_[queue].push(entry);
  }

  std::size_t size() const { return size_; }
  double share(unsigned queue) const {  // of all bytes
    return bytes_ == 0 ? 0
                       : static_cast<double>(queues_[queue].bytes()) / static_cast<double>(bytes_);
  }

 private:
  std::vector<Queue> queues_;
  std::size_t size_ = 0;
  std::size_t bytes_ = 0;
};

}  // namespace nearside::cache
