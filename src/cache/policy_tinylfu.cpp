// Windowed TinyLFU (Einziger, Friedman and Manes, 2017). A new entry passes through an LRU window
// of a hundredth of the cache. To get further it must have been read more often than the entry that
// it would displace, by an ageing count-min sketch. The rest is a segmented LRU: a hit moves an
// entry from probation to the protected four fifths.
#include "policies.hpp"
#include "sketch.hpp"

namespace nearside::cache {
namespace {

constexpr double window_share = 0.01;
constexpr double guarded_share = 0.8;

class TinyLfu final : public Policy {
 public:
  explicit TinyLfu(Arena& arena) : queues_(arena, 3) {}

  void on_insert(Entry& entry) override {
    sketch_.fit(queues_.size() + 1);
    sketch_.add(entry.key().full_hash());
    // While there is room, the window overflows without a contest.
    if (!std::exchange(has_evicted_, false) && queues_.share(window) > window_share) {
      queues_.move(queues_[window].oldest(), probation);
    }
    queues_.push(entry, window);
  }

  void on_hit(Entry& entry) override {
    sketch_.add(entry.key().full_hash());
    queues_.move(entry, entry.queue() == window ? window : guarded);
    if (queues_.share(guarded) > guarded_share) queues_.move(queues_[guarded].oldest(), probation);
  }

  void on_erase(Entry& entry) override { queues_.remove(entry); }

  Entry& choose_victim() override {
    has_evicted_ = true;
    if (queues_[probation].empty() && queues_[guarded].empty()) return queues_[window].oldest();
    Entry& resident = queues_[queues_[probation].empty() ? guarded : probation].oldest();
    if (queues_.share(window) < window_share) return resident;
    Entry& candidate = queues_[window].oldest();
    if (sketch_.estimate(candidate.key().full_hash()) <=
        sketch_.estimate(resident.key().full_hash()))
      return candidate;
    queues_.move(candidate, probation);
    return resident;
  }

  std::size_t overhead() const override { return sketch_.memory(); }

 private:
  static constexpr unsigned window = 0;
  static constexpr unsigned probation = 1;
  static constexpr unsigned guarded = 2;

  Queues queues_;
  Sketch sketch_{10};
  bool has_evicted_ = false;  // to make room for the next insert
};

}  // namespace

std::unique_ptr<Policy> make_tinylfu(Arena& arena) {
  return std::make_unique<TinyLfu>(arena);
}

}  // namespace nearside::cache
