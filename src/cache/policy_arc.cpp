// ARC (Megiddo and Modha, FAST 2003). One LRU queue holds entries that were read once, another
// those read again, and each has ghosts of its victims. A miss on one queue's ghost shows that the
// queue is too short, and moves the border between the two in its favour.
#include "ghosts.hpp"
#include "policies.hpp"

namespace nearside::cache {
namespace {

constexpr unsigned recent = 0;
constexpr unsigned frequent = 1;

class Arc final : public Policy {
 public:
  explicit Arc(Arena& arena) : queues_(arena, 2) {}

  void on_insert(Entry& entry) override {
    const std::uint64_t hash = entry.key().full_hash();
    const auto size = static_cast<double>(queues_.size() + 1);
    for (const unsigned queue : {recent, frequent}) {
      const auto age = ghosts_[queue].take(hash);
      if (!age || static_cast<double>(*age) > ghost_count(queue)) continue;
      const double step = std::max(1.0, ghost_count(1 - queue) / ghost_count(queue)) / size;
      recent_share_ = std::clamp(recent_share_ + (queue == recent ? step : -step), 0.0, 1.0);
      queues_.push(entry, frequent);
      return;
    }
    queues_.push(entry, recent);
  }

  void on_hit(Entry& entry) override { queues_.move(entry, frequent); }
  void on_erase(Entry& entry) override { queues_.remove(entry); }

  Entry& choose_victim() override {
    const unsigned queue =
        queues_[frequent].empty() || queues_.share(recent) > recent_share_ ? recent : frequent;
    Entry& victim = queues_[queue].oldest();
    ghosts_[queue].add(victim.key().full_hash(), queues_.size());
    return victim;
  }

  std::size_t overhead() const override {
    return ghosts_[recent].memory() + ghosts_[frequent].memory();
  }

 private:
  // A queue and its ghosts together are as long as the cache.
  double ghost_count(unsigned queue) const {
    return static_cast<double>(queues_[1 - queue].size() + 1);
  }

  Queues queues_;
  std::array<Ghosts, 2> ghosts_;
  double recent_share_ = 0;
};

}  // namespace

std::unique_ptr<Policy> make_arc(Arena& arena) {
  return std::make_unique<Arc>(arena);
}

}  // namespace nearside::cache
