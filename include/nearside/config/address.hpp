// Where a socket listens or connects.
#pragma once

#include <compare>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace nearside::config {

struct Address {
  std::string host;  // a name or an IP address; empty for a Unix socket
  std::uint16_t port = 0;
  std::string path = {};  // of a Unix socket

  bool is_unix() const { return !path.empty(); }
  bool is_local() const;  // reachable from this machine only
  std::string to_string() const;

  auto operator<=>(const Address&) const = default;
};

// "host:port" or "[v6]:port". The port may be left out if there is a default.
Address parse_host_port(std::string_view text, std::optional<std::uint16_t> default_port);
Address unix_address(std::string_view path);

// "host:port" or "unix:/path".
Address parse_listen_address(std::string_view text);

}  // namespace nearside::config
