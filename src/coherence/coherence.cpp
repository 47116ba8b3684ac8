#include "nearside/coherence/coherence.hpp"

namespace nearside::core {

using cache::Absence;

void Coherence::set_lower_tier(LowerTier* tier) {
  lower_tier_ = tier;
  store_->on_evicted = nullptr;
  if (tier != nullptr) store_->on_evicted = std::bind_front(&LowerTier::on_evicted, tier);
}

void Coherence::erase(std::string_view name, std::uint64_t name_hash) {
  store_->erase_key(name, name_hash, std::nullopt, Absence::invalidated);
  curve_.on_change(name_hash);
  if (lower_tier_ != nullptr) lower_tier_->erase(name_hash);
}

void Coherence::invalidate(std::string_view name) {
  const std::uint64_t hash = hash_bytes(name);
  erase(name, hash);
  const auto found = activity_.find(hash);
  if (found != activity_.end()) found->second.announced = ++events_;
}

void Coherence::invalidate_all(cache::Scope lane) {
  announced_all_ = ++events_;
  store_->clear(lane);
  curve_.on_clear(lane);
  if (lower_tier_ != nullptr) lower_tier_->clear(lane);
}

void Coherence::clear() {
  cleared_ = ++events_;
  store_->clear(std::nullopt);
  curve_.on_clear(std::nullopt);
  if (lower_tier_ != nullptr) lower_tier_->clear(std::nullopt);
}

void Coherence::start_afresh(std::size_t memory_limit) {
  cleared_ = ++events_;
  const cache::Store::Tally tally = store_->tally();
  store_.emplace(settings_.cache, settings_.rules, memory_limit, tally);
  curve_.restart();
  if (lower_tier_ != nullptr) lower_tier_->clear(std::nullopt);
  set_lower_tier(lower_tier_);
}

void Coherence::begin_write(std::string_view name, std::uint64_t name_hash) {
  store_->erase_key(name, name_hash, std::nullopt, Absence::invalidated);
  claim(name_hash);
}

void Coherence::claim(std::uint64_t name_hash) {
  curve_.on_change(name_hash);
  if (lower_tier_ != nullptr) lower_tier_->erase(name_hash);
  Activity& activity = activity_[name_hash];
  ++activity.writes;
  activity.written = ++events_;
}

void Coherence::end_write(std::uint64_t name_hash) {
  count_down(name_hash, &Activity::writes);
}

void Coherence::hold(std::string_view name) {
  const std::uint64_t hash = hash_bytes(name);
  erase(name, hash);
  ++holds_[hash];
  if (const auto found = activity_.find(hash); found != activity_.end())
    found->second.written = ++events_;
}

void Coherence::release(std::string_view name) {
  const auto found = holds_.find(hash_bytes(name));
  if (--found->second == 0) holds_.erase(found);
}

void Coherence::begin_write_of_all() {
  clear();
  ++writes_of_all_;
}

bool Coherence::is_being_written(std::uint64_t name_hash) const {
  if (writes_of_all_ > 0 || (!holds_.empty() && holds_.contains(name_hash))) return true;
  const auto found = activity_.find(name_hash);
  return found != activity_.end() && found->second.writes > 0;
}

void Coherence::for_each_write(const std::function<void(std::uint64_t name_hash)>& visit) const {
  for (const auto& [name_hash, activity] : activity_) {
    if (activity.writes > 0) visit(name_hash);
  }
}

void Coherence::count_down(std::uint64_t name_hash, std::uint32_t Activity::* count) {
  const auto found = activity_.find(name_hash);
  Activity& activity = found->second;
  --(activity.*count);
  if (activity.writes == 0 && activity.fetches == 0) activity_.erase(found);
}

}  // namespace nearside::core
