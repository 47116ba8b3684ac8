#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

Proxy::Proxy(net::Loop& event_loop, const config::Settings& all_settings)
    : loop(event_loop),
      settings(all_settings),
      coherence(settings),
      topology(loop, settings, [this] { drop_moved_entries(); }),
      identities(topology, *this),
      pool(topology, identities),
      rate_limit(settings.limits.upstream_rate),
      reads_replicas(std::ranges::count(settings.rules.all(), config::ReadFrom::replica,
                                        &config::Rule::read_from) > 0),
      serves_stale(
          std::ranges::max(settings.rules.all(), {}, &config::Rule::stale_if_error).stale_if_error >
          Duration::zero()),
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

// Lookups already pass these over. This gives their memory back.
void Proxy::drop_moved_entries() {
  coherence.store().erase_if(
      [this](const cache::Entry& entry) {
        return topology.moved_since(topology.slot_for(entry.name()), entry.filled);
      },
      cache::Absence::invalidated);
}

}  // namespace nearside::proxy
