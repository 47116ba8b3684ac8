// `auto`: S3-FIFO's two queues, with five changes.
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
//
// Reads that come just after an entry's insertion are often one burst, and say nothing of its
// future. They do not count.
//
// Both queues weigh size: see SizedQueues.
#include "ghosts.hpp"
#include "nearside/cache/sized_queues.hpp"
#include "policies.hpp"
#include "sketch.hpp"

namespace nearside::cache {
namespace {

// As shares of the cache.
constexpr double first_border = 0.2;
constexpr double lowest_border = -0.02;
constexpr double smallest_window = 0.01;

constexpr double border_step = 2;  // in entries

class Adaptive final : public Policy {
 public:
  Adaptive(Arena& arena, bool weighs_size)
      : window_(arena, 0, weighs_size), main_(arena, SizedQueues::classes, weighs_size) {}

  void on_insert(Entry& entry) override {
    if (!is_full_) {
      if (window_share() > border_) promote(window_.next_out());
      window_.push(entry);
      return;
    }
    const std::uint64_t hash = entry.key().full_hash();
    const std::size_t count = size() + 1;
    const std::size_t since_window = window_ghosts_.take(hash).value_or(SIZE_MAX);
    const std::size_t since_main = main_ghosts_.take(hash).value_or(SIZE_MAX);
    const double step = border_step / static_cast<double>(count);
    if (since_window <= count / 5) border_ = std::min(border_ + step, 1.0);
    if (since_main <= count / 5) border_ = std::max(border_ - step, lowest_border);

    newest_[inserted_++ % newest_.size()] = &entry;
    sketch_.add(hash);
    const bool is_ghost = since_window < count * 9 / 10;
    const bool skips_window =
        (is_ghost && border_ >= 0) || beats_next_victim(entry, hash, is_ghost ? 0 : 1);
    (skips_window ? main_ : window_).push(entry);
  }

  // It touches no other memory for an entry in the main queue, where most hits are, nor while
  // nothing has had to go.
  void on_hit(Entry& entry) override {
    const unsigned frequency = std::min(entry.frequency() + 1, 3U);
    if (is_full_ && window_.holds(entry)) {
      if (std::ranges::count(newest_, &entry) > 0) return;
      window_.remove(entry);
      window_.push(entry, frequency);
    } else {
      entry.set_policy_bits(entry.queue(), frequency);
    }
  }

  void on_erase(Entry& entry) override { (window_.holds(entry) ? window_ : main_).remove(entry); }

  Entry& choose_victim() override {
    is_full_ = true;
    sketch_.fit(2 * size());
    for (int chances = 0;; ++chances) {
      const bool from_window = window_share() >= std::max(border_, smallest_window);
      Entry& oldest = (from_window ? window_ : main_).next_out();
      if (oldest.frequency() > 0 && chances < most_second_chances) {
        promote(oldest);
        continue;
      }
      const std::uint64_t hash = oldest.key().full_hash();
      if (from_window) {
        window_ghosts_.add(hash, size());
      } else {
        main_ghosts_.add(hash, size() / 5);
      }
      return oldest;
    }
  }

  std::size_t overhead() const override {
    return window_ghosts_.memory() + main_ghosts_.memory() + sketch_.memory();
  }

 private:
  std::size_t size() const { return window_.size() + main_.size(); }
  double window_share() const {
    return static_cast<double>(window_.bytes()) /
           static_cast<double>(std::max<std::size_t>(window_.bytes() + main_.bytes(), 1));
  }

  // Hits reach the sketch here, as they are spent.
  void promote(Entry& entry) {
    const unsigned spent = window_.holds(entry) ? entry.frequency() : 1;
    for (unsigned i = 0; is_full_ && i < spent; ++i) sketch_.add(entry.key().full_hash());
    on_erase(entry);
    main_.push(entry, entry.frequency() - spent);
  }

  // Among those of its size.
  bool beats_next_victim(const Entry& entry, std::uint64_t hash, unsigned margin) {
    const Queue& rivals = main_.queue_for(entry);
    const unsigned popularity = sketch_.estimate(hash);
    if (rivals.empty() || popularity < 2) return false;
    for (int i = 0; i < most_second_chances && rivals.oldest().frequency() > 0; ++i)
      promote(rivals.oldest());
    return popularity > sketch_.estimate(rivals.oldest().key().full_hash()) + margin;
  }

  SizedQueues window_;
  SizedQueues main_;
  std::array<const Entry*, 16> newest_{};  // only compared, as an entry may have moved or gone
  std::size_t inserted_ = 0;
  Ghosts window_ghosts_;
  Ghosts main_ghosts_;
  Sketch sketch_{8};
  double border_ = first_border;
  bool is_full_ = false;  // it has been, at some time
};

}  // namespace

std::unique_ptr<Policy> make_adaptive(Arena& arena, bool weighs_size) {
  return std::make_unique<Adaptive>(arena, weighs_size);
}

}  // namespace nearside::cache
