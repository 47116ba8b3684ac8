#include "nearside/proxy/coherence.hpp"

#include "nearside/proxy/single_reads.hpp"
#include "nearside/store/disk_tier.hpp"

namespace nearside::proxy {

using cache::Absence;

void Coherence::use_disk(store::DiskTier& tier) {
  disk_ = &tier;
  store_->on_evicted = [this](const cache::Entry& entry) {
    if (is_single_read(entry) && rule_of(entry).persist && recent_time() < too_old(entry))
      disk_->spill(entry);
  };
}

void Coherence::invalidate(std::string_view name) {
  const std::uint64_t hash = hash_bytes(name);
  store_->erase_key(name, hash, std::nullopt, Absence::invalidated);
  if (disk_ != nullptr) disk_->erase(hash);
  const auto found = activity_.find(hash);
  if (found != activity_.end()) found->second.announced = ++events_;
}

void Coherence::invalidate_all(cache::Scope lane) {
  announced_all_ = ++events_;
  store_->clear(lane);
  if (disk_ != nullptr) disk_->clear(lane);
}

void Coherence::clear() {
  cleared_ = ++events_;
  store_->clear(std::nullopt);
  if (disk_ != nullptr) disk_->clear(std::nullopt);
}

void Coherence::start_afresh() {
  cleared_ = ++events_;
  const cache::Store::Tally tally = store_->tally();
  store_.emplace(settings_.cache, settings_.rules, tally);
  if (disk_ == nullptr) return;
  disk_->clear(std::nullopt);
  use_disk(*disk_);
}

void Coherence::begin_write(std::string_view name, std::uint64_t name_hash) {
  store_->erase_key(name, name_hash, std::nullopt, Absence::invalidated);
  if (disk_ != nullptr) disk_->erase(name_hash);
  Activity& activity = activity_[name_hash];
  ++activity.writes;
  activity.written = ++events_;
}

void Coherence::end_write(std::uint64_t name_hash) {
  release(name_hash, &Activity::writes);
}

bool Coherence::is_being_written(std::uint64_t name_hash) const {
  const auto found = activity_.find(name_hash);
  return found != activity_.end() && found->second.writes > 0;
}

void Coherence::for_each_write(const std::function<void(std::uint64_t name_hash)>& visit) const {
  for (const auto& [name_hash, activity] : activity_) {
    if (activity.writes > 0) visit(name_hash);
  }
}

void Coherence::release(std::uint64_t name_hash, std::uint32_t Activity::* count) {
  const auto found = activity_.find(name_hash);
  Activity& activity = found->second;
  --(activity.*count);
  if (activity.writes == 0 && activity.fetches == 0) activity_.erase(found);
}

}  // namespace nearside::proxy
