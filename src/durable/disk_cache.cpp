#include "disk_cache.hpp"

#include "nearside/coherence/single_reads.hpp"

namespace nearside::durable {

DiskCache::DiskCache(core::Proxy& proxy, const store::Allowances& allowances, Counter& hits)
    : coherence_(proxy.coherence()),
      tier_(proxy.loop(), proxy.settings(), allowances,
            [this, &hits](const cache::Key& key, const cache::Fill& fill) {
              cache::Store& store = coherence_.store();
              if (store.find(key, recent_time()) == nullptr && store.insert(key, fill)) ++hits;
            }) {
  coherence_.set_lower_tier(this);
}

void DiskCache::on_evicted(const cache::Entry& entry) {
  if (core::is_single_read(entry) && coherence_.rule_of(entry).persist &&
      recent_time() < coherence_.too_old(entry))
    tier_.spill(entry);
}

}  // namespace nearside::durable
