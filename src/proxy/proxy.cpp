#include "nearside/proxy/proxy.hpp"

#include "nearside/store/disk_tier.hpp"

namespace nearside::proxy {

Proxy::Proxy(net::Loop& event_loop, const config::Settings& all_settings)
    : loop(event_loop),
      settings(all_settings),
      coherence(settings),
      topology(loop, settings, [this] { on_slots_moved(); }),
      identities(topology, *this),
      pool(topology, identities),
      filters(topology, identities, [this](const auto& visit) { coherence.for_each_write(visit); }),
      housekeeper(loop, coherence.store(), topology),
      clients(*this) {
  if (!settings.disk.directory.empty()) {
    disk = std::make_unique<store::DiskTier>(
        loop, settings, [this](const cache::Key& key, const cache::Fill& fill) {
          const bool is_needed = coherence.store().find(key, recent_time()) == nullptr;
          if (is_needed && coherence.store().insert(key, fill)) ++stats.disk_hits;
        });
    coherence.use_disk(*disk);
  }
  stats.by_rule.resize(settings.rules.all().size());
  read_settings();
}

Proxy::~Proxy() {
  clients.close_all();
  identities.close("Nearside is stopping");
}

void Proxy::read_settings() {
  const std::vector<config::Rule>& rules = settings.rules.all();
  rate_limit = upstream::RateLimit(settings.limits.upstream_rate);
  reads_replicas =
      std::ranges::count(rules, config::ReadFrom::replica, &config::Rule::read_from) > 0;
  has_codecs = std::ranges::any_of(rules, &config::Rule::has_codec);
  has_policies = std::ranges::any_of(rules, [](const config::Rule& rule) {
    return rule.has_read_policy() || rule.has_write_policy() || rule.follows_deletes();
  });
  uses_leases = uses_leases || std::ranges::any_of(rules, [](const config::Rule& rule) {
                  return rule.loader.has_value();
                });
  serves_stale = std::ranges::any_of(
      rules, [](const config::Rule& rule) { return rule.stale_if_error > Duration::zero(); });
}

// An entry keeps the number of its rule, and its place among the shares and priorities. All else in
// a rule is looked up when it is needed.
bool Proxy::on_new_settings(const config::Settings& before) {
  const auto are_same = [&](auto member) {
    return std::ranges::equal(before.rules.all(), settings.rules.all(), {}, member, member);
  };
  using config::Rule;
  read_settings();
  stats.on_new_rules(before.rules, settings.rules);
  if (!are_same(&Rule::prefix) || !are_same(&Rule::bloom)) filters.on_new_rules();
  const bool keeps_cache = are_same(&Rule::prefix) && are_same(&Rule::cache) &&
                           are_same(&Rule::share) && are_same(&Rule::priority) &&
                           are_same(&Rule::has_codec) && are_same(&Rule::persist) &&
                           coherence.store().adopt(settings.cache);
  if (!keeps_cache) coherence.start_afresh();
  return !keeps_cache;
}

void Proxy::on_access_command() {
  identities.doubt_access();
  identities.renew_if_anonymous();
}

void Proxy::on_invalidate(std::string_view key, cache::Scope lane) {
  ++stats.invalidations;
  coherence.invalidate(key);
  key_watches.on_invalidate(key, lane);
}

void Proxy::on_invalidate_all(cache::Scope scope) {
  coherence.invalidate_all(scope);
  key_watches.on_invalidate_all(scope);
}

void Proxy::on_access_change(const upstream::Lane& lane) {
  coherence.invalidate_all(lane.scope());
  identities.forget_replies();
  if (!lane.connection().login().credentials) identities.renew_if_anonymous();
}

void Proxy::on_demoted(upstream::Node& node) {
  topology.on_disowned(node);
}

// Lookups already pass those slots' entries and filters over.
void Proxy::on_slots_moved() {
  coherence.store().request_sweep();
  filters.on_slots_moved();
}

}  // namespace nearside::proxy
