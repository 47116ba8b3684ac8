// FIFO evicts the entry that came first. LRU is the same, except that a hit counts as coming anew.
#include "policies.hpp"

namespace nearside::cache {
namespace {

class OneQueue final : public Policy {
 public:
  OneQueue(Arena& arena, bool hits_renew) : queue_(arena), hits_renew_(hits_renew) {}

  void on_insert(Entry& entry) override { queue_.push(entry); }
  void on_hit(Entry& entry) override {
    if (!hits_renew_) return;
    queue_.remove(entry);
    queue_.push(entry);
  }
  void on_erase(Entry& entry) override { queue_.remove(entry); }
  Entry& choose_victim() override { return queue_.oldest(); }

 private:
  Queue queue_;
  bool hits_renew_;
};

}  // namespace

std::unique_ptr<Policy> make_fifo(Arena& arena) {
  return std::make_unique<OneQueue>(arena, false);
}

std::unique_ptr<Policy> make_lru(Arena& arena) {
  return std::make_unique<OneQueue>(arena, true);
}

}  // namespace nearside::cache
