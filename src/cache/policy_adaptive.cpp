// `auto`: S3-FIFO's two queues, with three changes.
//
// The small queue, the window, is an LRU whose size adapts. A miss on one of its latest victims
// would have been a hit in a slightly larger window, and one on the main queue's latest victims a
// hit in a slightly smaller one; each moves the border. So it becomes LRU where recency is all.
//
// A sketch remembers popularity for longer than the ghosts do. A key that is clearly more popular
// than the main queue's next victim skips the window. When the border is pushed past the smallest
// window, a ghost too must be more popular than that victim, as in TinyLFU.
//
// While the cache first fills, the window overflows into the main queue, which keeps part of a loop
// that is larger than the cache.
#include "ghosts.hpp"
#include "policies.hpp"
#include "sketch.hpp"

namespace nearside::cache {
namespace {

constexpr unsigned window = 0;
constexpr unsigned main = 1;

// As shares of the cache.
constexpr double first_border = 0.2;
constexpr double lowest_border = -0.02;
constexpr double smallest_window = 0.01;

constexpr double border_step = 2;  // in entries

class Adaptive final : public Policy {
 public:
  explicit Adaptive(Arena& arena) : queues_(arena, 2) {}

  void on_insert(Entry& entry) override {
    if (!is_full_) {
      if (queues_.share(window) > border_) promote(queues_[window].oldest());
      queues_.push(entry, window);
      return;
    }
    const std::uint64_t hash = entry.key().full_hash();
    const std::size_t size = queues_.size() + 1;
    const std::size_t since_window = window_ghosts_.take(hash).value_or(SIZE_MAX);
    const std::size_t since_main = main_ghosts_.take(hash).value_or(SIZE_MAX);
    const double step = border_step / static_cast<double>(size);
    if (since_window <= size / 5) border_ = std::min(border_ + step, 1.0);
    if (since_main <= size / 5) border_ = std::max(border_ - step, lowest_border);

    sketch_.add(hash);
    const bool is_ghost = since_window < size * 9 / 10;
    queues_.push(entry, (is_ghost && border_ >= 0) || beats_next_victim(hash, is_ghost ? 0 : 1)
                            ? main
                            : window);
  }

  // It touches no other memory for an entry in the main queue, where most hits are, nor while
  // nothing has had to go.
  void on_hit(Entry& entry) override {
    const unsigned frequency = std::min(entry.frequency() + 1, 3U);
    if (is_full_ && entry.queue() == window) {
      queues_.move(entry, window, frequency);
    } else {
      entry.set_policy_bits(entry.queue(), frequency);
    }
  }

  void on_erase(Entry& entry) override { queues_.remove(entry); }

  Entry& choose_victim() override {
    is_full_ = true;
    sketch_.fit(2 * queues_.size());
    for (int chances = 0;; ++chances) {
      const bool from_window = queues_.share(window) >= std::max(border_, smallest_window);
      Entry& oldest = queues_[from_window ? window : main].oldest();
      if (oldest.frequency() > 0 && chances < most_second_chances) {
        promote(oldest);
        continue;
      }
      const std::uint64_t hash = oldest.key().full_hash();
      if (from_window) {
        window_ghosts_.add(hash, queues_.size());
      } else {
        main_ghosts_.add(hash, queues_.size() / 5);
      }
      return oldest;
    }
  }

  std::size_t overhead() const override {
    return window_ghosts_.memory() + main_ghosts_.memory() + sketch_.memory();
  }

 private:
  // Hits reach the sketch here, as they are spent.
  void promote(Entry& entry) {
    const bool is_from_window = entry.queue() == window;
    const unsigned spent = is_from_window ? entry.frequency() : 1;
    for (unsigned i = 0; is_full_ && i < spent; ++i) sketch_.add(entry.key().full_hash());
    queues_.move(entry, main, entry.frequency() - spent);
  }

  bool beats_next_victim(std::uint64_t hash, unsigned margin) {
    const unsigned popularity = sketch_.estimate(hash);
    if (queues_[main].empty() || popularity < 2) return false;
    for (int i = 0; i < most_second_chances && queues_[main].oldest().frequency() > 0; ++i)
      promote(queues_[main].oldest());
    return popularity > sketch_.estimate(queues_[main].oldest().key().full_hash()) + margin;
  }

  Queues queues_;
  Ghosts window_ghosts_;
  Ghosts main_ghosts_;
  Sketch sketch_{8};
  double border_ = first_border;
  bool is_full_ = false;  // it has been, at some time
};

}  // namespace

std::unique_ptr<Policy> make_adaptive(Arena& arena) {
  return std::make_unique<Adaptive>(arena);
}

}  // namespace nearside::cache
