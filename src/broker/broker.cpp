#include <fstream>

#include "brokers.hpp"
#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/net/tls.hpp"

namespace nearside::broker {
namespace {

Opener& opener_for(config::BrokerUrl::Kind kind) {
  if (kind == config::BrokerUrl::Kind::redis) return open_redis;
#ifdef NEARSIDE_NATS
  if (kind == config::BrokerUrl::Kind::nats) return open_nats;
#endif
#ifdef NEARSIDE_KAFKA
  if (kind == config::BrokerUrl::Kind::kafka) return open_kafka;
#endif
  throw config::Error(
      "regions.broker: this build leaves that broker out; see the CMake options NEARSIDE_NATS and "
      "NEARSIDE_KAFKA");
}

}  // namespace

void check(const config::RegionSettings& settings) {
  if (settings.broker.kind == config::BrokerUrl::Kind::none) return;
  opener_for(settings.broker.kind);
  if (settings.broker.tls)
    static_cast<void>(net::TlsContext(net::TlsContext::Side::client, settings.tls, "regions.tls"));
  if (!settings.nats_credentials.empty() && !std::ifstream(settings.nats_credentials)) {
    throw config::Error("regions.nats.credentials: cannot read " +
                        printable(settings.nats_credentials));
  }
}

std::unique_ptr<Broker> open(net::Loop& loop, const config::RegionSettings& settings,
                             Events& events) {
  return opener_for(settings.broker.kind)(loop, settings, events);
}

}  // namespace nearside::broker
