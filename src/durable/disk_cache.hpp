// Makes the disk tier the place for what memory evicts.
#pragma once

#include "nearside/proxy/proxy.hpp"
#include "nearside/store/disk_tier.hpp"

namespace nearside::durable {

class DiskCache final : private core::LowerTier {
 public:
  // `hits` counts the entries that are brought back.
  DiskCache(core::Proxy& proxy, const store::Allowances& allowances, Counter& hits);
  DiskCache(const DiskCache&) = delete;
  DiskCache& operator=(const DiskCache&) = delete;
  ~DiskCache() { coherence_.set_lower_tier(nullptr); }

  const store::DiskTier& tier() const { return tier_; }

 private:
  void on_evicted(const cache::Entry& entry) override;
  void erase(std::uint64_t name_hash) override { tier_.erase(name_hash); }
  void clear(std::optional<cache::Scope> scope) override { tier_.clear(scope); }
  bool has(std::string_view name, cache::Scope scope) const override {
    return tier_.has(name, scope);
  }
  bool fetch(const cache::Key& key, Time now, net::Task& task) override {
    return tier_.fetch(key, now, task);
  }

  core::Coherence& coherence_;
  store::DiskTier tier_;
};

}  // namespace nearside::durable
