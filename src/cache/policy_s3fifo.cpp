// S3-FIFO (Yang et al., SOSP 2023). A new entry joins a small queue, a tenth of the cache. If it
// reaches the end without a hit it is evicted, so a scan cannot flush the rest; with a hit it moves
// to the main queue. There each hit buys one more round, up to three. Ghosts remember what the
// small queue evicted, and an entry that returns goes straight to the main queue.
#include "ghosts.hpp"
#include "policies.hpp"

namespace nearside::cache {
namespace {

class S3Fifo final : public Policy {
 public:
  explicit S3Fifo(Arena& arena) : queues_(arena, 2) {}

  void on_insert(Entry& entry) override {
    const auto age = ghosts_.take(entry.key().full_hash());
    queues_.push(entry, age && *age < queues_.size() * 9 / 10 ? main : small);
  }

  void on_hit(Entry& entry) override {
    entry.set_policy_bits(entry.queue(), std::min(entry.frequency() + 1, 3U));
  }
  void on_erase(Entry& entry) override { queues_.remove(entry); }

  Entry& choose_victim() override {
    for (int chances = 0;; ++chances) {
      const bool from_small = queues_.share(small) >= 0.1;
      Entry& oldest = queues_[from_small ? small : main].oldest();
      if (oldest.frequency() == 0 || chances == most_second_chances) {
        if (from_small) ghosts_.add(oldest.key().full_hash(), queues_.size());
        return oldest;
      }
      queues_.move(oldest, main, from_small ? 0 : oldest.frequency() - 1);
    }
  }

  std::size_t overhead() const override { return ghosts_.memory(); }

 private:
  static constexpr unsigned small = 0;
  static constexpr unsigned main = 1;

  Queues queues_;
  Ghosts ghosts_;
};

}  // namespace

std::unique_ptr<Policy> make_s3fifo(Arena& arena) {
  return std::make_unique<S3Fifo>(arena);
}

}  // namespace nearside::cache
