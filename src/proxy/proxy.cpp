#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

Proxy::Proxy(net::Loop& event_loop, const config::Settings& all_settings)
    : loop(event_loop),
      settings(all_settings),
      coherence(settings),
      topology(loop, settings, [this] { on_slots_moved(); }),
      identities(topology, *this),
      pool(topology, identities),
      rate_limit(settings.limits.upstream_rate),
      reads_replicas(std::ranges::count(settings.rules.all(), config::ReadFrom::replica,
                                        &config::Rule::read_from) > 0),
      serves_stale(
          std::ranges::max(settings.rules.all(), {}, &config::Rule::stale_if_error).stale_if_error >
          Duration::zero()),
      filters(topology, identities, [this](const auto& visit) { coherence.for_each_write(visit); }),
      housekeeper(loop, coherence.store(), topology),
      clients(*this) {}

Proxy::~Proxy() {
  clients.close_all();
  identities.close("Nearside is stopping");
}

void Proxy::on_access_command() {
  identities.doubt_access();
  identities.renew_if_anonymous();
}

void Proxy::on_invalidate(std::string_view key) {
  ++stats.invalidations;
  coherence.invalidate(key);
}

void Proxy::on_invalidate_all(cache::Scope scope) {
  coherence.invalidate_all(scope);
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
