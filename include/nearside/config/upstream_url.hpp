// The URL that names the Redis behind Nearside.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "nearside/config/address.hpp"

namespace nearside::config {

struct Credentials {
  std::optional<std::string> user;  // none: the one-argument AUTH
  std::string password;

  auto operator<=>(const Credentials&) const = default;
};

struct UpstreamUrl {
  bool is_default = false;  // no file, variable or flag has named an upstream
  bool embedded = false;
  bool tls = false;
  std::vector<Address> addresses{{"127.0.0.1", 6379}};  // a server, a Cluster's seeds, or sentinels
  std::string sentinel_name;                            // of the primary; empty without Sentinel
  std::optional<Credentials> credentials;
  int database = 0;

  std::string to_string() const;  // with the password hidden
};

UpstreamUrl parse_upstream_url(std::string_view text);

}  // namespace nearside::config
