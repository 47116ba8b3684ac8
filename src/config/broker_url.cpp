#include "nearside/config/broker_url.hpp"

#include <algorithm>
#include <array>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/config/units.hpp"
#include "url_parts.hpp"

namespace nearside::config {
namespace {

using Kind = BrokerUrl::Kind;

struct Scheme {
  std::string_view name;
  Kind kind;
  bool tls;
  std::uint16_t port;
};

constexpr auto schemes = std::to_array<Scheme>({
    {"redis", Kind::redis, false, 6379},
    {"rediss", Kind::redis, true, 6379},
    {"nats", Kind::nats, false, 4222},
    {"nats+tls", Kind::nats, true, 4222},
    {"kafka", Kind::kafka, false, 9092},
    {"kafka+tls", Kind::kafka, true, 9092},
});

}  // namespace

std::string BrokerUrl::to_string() const {
  if (kind == Kind::none) return "";
  const Scheme& scheme = *std::ranges::find_if(
      schemes, [this](const Scheme& other) { return other.kind == kind && other.tls == tls; });
  return fmt::format("{}://{}{}", scheme.name, hide_password(credentials), join_hosts(addresses));
}

BrokerUrl parse_broker_url(std::string_view text) {
  text = trim(text);
  if (text.empty()) return {};
  const std::size_t scheme_end = text.find("://");
  const std::string name = to_lower(text.substr(0, scheme_end));
  const auto scheme = std::ranges::find(schemes, name, &Scheme::name);
  if (scheme_end == std::string_view::npos || scheme == schemes.end()) {
    throw Error("expected redis://, rediss://, nats://, nats+tls://, kafka:// or kafka+tls://");
  }
  text.remove_prefix(scheme_end + 3);

  BrokerUrl url{scheme->kind, scheme->tls, {}, {}};
  if (const std::size_t at = text.rfind('@'); at != std::string_view::npos) {
    url.credentials = parse_credentials(text.substr(0, at));
    text.remove_prefix(at + 1);
  }
  const std::string_view hosts = text.substr(0, text.find('/'));
  const std::string_view path = text.substr(hosts.size());
  if (path.size() > 1 && (url.kind != Kind::redis || path != "/0"))
    throw Error("nothing may follow the host; regions.topic names the channel, stream or topic");
  url.addresses = parse_hosts(hosts, scheme->port);
  if (url.kind == Kind::redis && url.addresses.size() > 1)
    throw Error("a Redis broker has one host");
  if (url.kind == Kind::kafka && url.credentials && !url.credentials->user)
    throw Error("Kafka needs a user with the password, as in kafka://user:password@host");
  return url;
}

}  // namespace nearside::config
