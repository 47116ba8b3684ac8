// LFU with dynamic ageing. An entry's rank is its hits plus the rank of the victim of its time, so
// that what was popular long ago is overtaken. Ranks span a ring of queues, which bounds them and
// makes every step constant. The victim is the oldest entry of the lowest rank.
#include "policies.hpp"

namespace nearside::cache {
namespace {

constexpr unsigned ranks = 32;

class Lfu final : public Policy {
 public:
  explicit Lfu(Arena& arena) : queues_(arena, ranks) {}

  void on_insert(Entry& entry) override { queues_.push(entry, (lowest_ + 1) % ranks); }

  void on_hit(Entry& entry) override {
    const unsigned higher = (entry.queue() + 1) % ranks;
    queues_.move(entry, higher == lowest_ ? entry.queue() : higher);
  }

  void on_erase(Entry& entry) override { queues_.remove(entry); }

  Entry& choose_victim() override {
    while (queues_[lowest_].empty()) lowest_ = (lowest_ + 1) % ranks;
    return queues_[lowest_].oldest();
  }

 private:
  Queues queues_;
  unsigned lowest_ = 0;
};

}  // namespace

std::unique_ptr<Policy> make_lfu(Arena& arena) {
  return std::make_unique<Lfu>(arena);
}

}  // namespace nearside::cache
