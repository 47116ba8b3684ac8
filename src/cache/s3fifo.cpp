#include "s3fifo.hpp"

#include <bit>

namespace nearside::cache {
namespace {

constexpr std::uint8_t small = 0;
constexpr std::uint8_t main = 1;
constexpr std::uint8_t most_rounds = 3;

std::uint32_t fingerprint(std::uint64_t hash) {
  return static_cast<std::uint32_t>(hash >> 32) | 1U;
}

}  // namespace

void S3Fifo::on_insert(Entry& entry) {
  push(entry, recall(entry) ? main : small);
}

void S3Fifo::on_hit(Entry& entry) {
  if (entry.frequency < most_rounds) ++entry.frequency;
}

void S3Fifo::on_erase(Entry& entry) {
  Queue& queue = queues_[entry.queue];
  queue.entries.erase(queue.entries.iterator_to(entry));
  queue.bytes -= entry.cost();
}

Entry& S3Fifo::choose_victim() {
  for (;;) {
    const bool from_small = queues_[small].bytes * 9 >= queues_[main].bytes;
    Entry& oldest = queues_[from_small ? small : main].entries.front();
    if (oldest.frequency == 0) {
      if (from_small) remember(oldest);
      return oldest;
    }
    oldest.frequency = from_small ? 0 : static_cast<std::uint8_t>(oldest.frequency - 1);
    on_erase(oldest);
    push(oldest, main);
  }
}

void S3Fifo::push(Entry& entry, std::uint8_t queue) {
  entry.queue = queue;
  queues_[queue].entries.push_back(entry);
  queues_[queue].bytes += entry.cost();
}

void S3Fifo::remember(const Entry& entry) {
  const std::size_t wanted =
      std::bit_ceil(queues_[small].entries.size() + queues_[main].entries.size());
  if (ghosts_.size() < wanted || ghosts_.size() > 4 * wanted) {
    ghosts_ = std::vector<std::uint32_t>(wanted);
  }
  const std::uint64_t hash = entry.key().full_hash();
  ghosts_[hash & (ghosts_.size() - 1)] = fingerprint(hash);
}

bool S3Fifo::recall(const Entry& entry) {
  if (ghosts_.empty()) return false;
  const std::uint64_t hash = entry.key().full_hash();
  return ghosts_[hash & (ghosts_.size() - 1)] == fingerprint(hash);
}

}  // namespace nearside::cache
