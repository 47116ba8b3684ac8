// The URL of the broker that carries invalidations between regions.
#pragma once

#include "nearside/config/upstream_url.hpp"

namespace nearside::config {

struct BrokerUrl {
  enum class Kind : std::uint8_t { none, redis, nats, kafka };

  Kind kind = Kind::none;
  bool tls = false;
  std::vector<Address> addresses;
  std::optional<Credentials> credentials;

  std::string to_string() const;  // with the password hidden
  bool operator==(const BrokerUrl&) const = default;
};

BrokerUrl parse_broker_url(std::string_view text);

}  // namespace nearside::config
