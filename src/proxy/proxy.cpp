#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

Proxy::Proxy(net::Loop& event_loop, const config::Settings& all_settings)
    : loop(event_loop),
      settings(all_settings),
      coherence(settings),
      node(loop, settings, settings.upstream.url.address),
      identities(node, *this),
      pool(node, identities),
      clients(*this) {}

Proxy::~Proxy() {
  identities.close("Nearside is stopping");
}

void Proxy::on_access_command() {
  identities.doubt_access();
  identities.renew_if_anonymous();
}

void Proxy::on_invalidate(cache::Scope scope, std::string_view key) {
  coherence.invalidate(scope, key);
}

void Proxy::on_invalidate_all(cache::Scope scope) {
  coherence.invalidate_all(scope);
}

void Proxy::on_access_change(const upstream::Lane& lane) {
  coherence.invalidate_all(lane.scope());
  if (!lane.connection().login().credentials) identities.renew_if_anonymous();
}

}  // namespace nearside::proxy
