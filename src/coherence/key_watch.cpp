#include "nearside/coherence/key_watch.hpp"

#include <vector>

namespace nearside::core {

void KeyWatch::arm(cache::Scope lane) {
  lane_ = lane;
  if (!is_linked()) all_.by_hash_[hash_].push_back(*this);
}

void KeyWatch::disarm() {
  if (!is_linked()) return;
  const auto found = all_.by_hash_.find(hash_);
  found->second.erase(found->second.iterator_to(*this));
  if (found->second.empty()) all_.by_hash_.erase(found);
}

void KeyWatches::on_invalidate_all(cache::Scope lane) {
  std::vector<std::uint64_t> hashes;
  for (const auto& [hash, watches] : by_hash_) hashes.push_back(hash);
  std::ranges::sort(hashes);  // the table's own order differs from run to run
  for (const std::uint64_t hash : hashes) fire(hash, lane);
}

void KeyWatches::fire(std::uint64_t hash, cache::Scope lane) {
  const auto found = by_hash_.find(hash);
  if (found == by_hash_.end()) return;
  std::vector<KeyWatch*> fired;
  for (KeyWatch& watch : found->second) {
    if (watch.lane_ == lane) fired.push_back(&watch);
  }
  for (KeyWatch* watch : fired) {
    watch->disarm();
    watch->changed_();
  }
}

}  // namespace nearside::core
