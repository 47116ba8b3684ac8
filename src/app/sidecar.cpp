#include "nearside/app/sidecar.hpp"

#include <list>

#include "features.hpp"
#include "lifecycle.hpp"
#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/broker/broker.hpp"
#include "nearside/net/runtime.hpp"
#include "nearside/telemetry/service.hpp"
#include "reloader.hpp"

namespace nearside::app {

Certificates load_certificates(const config::Settings& settings) {
  using Side = net::TlsContext::Side;
  Certificates loaded;
  if (settings.upstream.url.tls)
    loaded.upstream.emplace(Side::client, settings.upstream.tls, "upstream.tls");
  if (!settings.tls.cert_file.empty()) loaded.listener.emplace(Side::server, settings.tls, "tls");
  broker::check(settings.regions);
  for (const config::Rule& rule : settings.rules.all()) {
    if (rule.loader && !rule.loader->ca_file.empty())
      static_cast<void>(
          net::TlsContext(Side::client, {rule.loader->ca_file, "", "", ""}, "loader"));
  }
  return loaded;
}

struct Sidecar::Parts {
  bool hand_over() { return listeners.remove_if(std::mem_fn(&net::Listener::is_given)) > 0; }

  void on_new_settings(const config::Settings& before, bool is_cache_new) {
    features.on_new_settings(before, is_cache_new);
    if (before.telemetry != settings.telemetry) telemetry.start_exporters();
  }

  net::Loop& loop;
  config::Settings settings;
  config::Sources sources;
  Certificates certificates;

  core::Proxy proxy{loop, settings};
  Features features{proxy};
  std::list<std::unique_ptr<net::Listener>> listeners = {};
  Lifecycle lifecycle{proxy, features.warming(), features.stored(),
                      std::bind_front(&Parts::hand_over, this)};
  telemetry::Service telemetry{proxy, std::bind_front(&Lifecycle::why_not_ready, &lifecycle)};
  Reloader reloader{proxy, std::move(sources), settings, certificates,
                    std::bind_front(&Parts::on_new_settings, this)};
};

Sidecar::Sidecar(net::Loop& loop, config::Settings settings, config::Sources sources,
                 Certificates certificates)
    : parts_(new Parts{loop, std::move(settings), std::move(sources), std::move(certificates)}) {
  const std::optional<net::TlsContext>& tls = parts_->certificates.listener;
  for (const config::Address& address : parts_->settings.listen) {
    const net::TlsContext* its_tls = tls && !address.is_unix() ? &*tls : nullptr;
    parts_->listeners.push_back(loop.runtime().listen(
        address, std::string(its_tls == nullptr ? core::too_many_clients : ""),
        [this, its_tls](net::Socket socket) {
          proxy().clients().accept(std::move(socket), its_tls);
        }));
  }
  for (const auto& listener : parts_->listeners)
    log::info("listening on " + printable(listener->address().to_string()));
}

Sidecar::~Sidecar() = default;

void Sidecar::run() {
  parts_->loop.run();
  log::info("stopping");
  parts_->listeners.clear();
  parts_->features.stored().finish();
}

void Sidecar::reload() {
  parts_->reloader.reload();
}

void Sidecar::begin_shutdown() {
  parts_->lifecycle.begin_shutdown();
}

core::Proxy& Sidecar::proxy() {
  return parts_->proxy;
}

}  // namespace nearside::app
