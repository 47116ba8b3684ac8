#include "nearside/config/address.hpp"

#include <arpa/inet.h>
#include <sys/un.h>

#include <algorithm>
#include <cctype>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/config/units.hpp"

namespace nearside::config {

bool Address::is_local() const {
  if (is_unix() || host == "localhost") return true;
  in_addr v4{};
  if (inet_pton(AF_INET, host.c_str(), &v4) == 1) return ntohl(v4.s_addr) >> 24 == IN_LOOPBACKNET;
  in6_addr v6{};
  return inet_pton(AF_INET6, host.c_str(), &v6) == 1 && IN6_IS_ADDR_LOOPBACK(&v6);
}

std::string Address::to_string() const {
  if (is_unix()) return "unix:" + path;
  if (host.find(':') != std::string::npos) return fmt::format("[{}]:{}", host, port);
  return fmt::format("{}:{}", host, port);
}

// The errors do not quote the text: in a mistyped URL it may be part of a password.
Address parse_host_port(std::string_view text, std::optional<std::uint16_t> default_port) {
  std::string_view host = text.substr(0, text.find(':'));
  std::string_view rest = text.substr(host.size());
  if (text.starts_with('[')) {
    const std::size_t close = text.find(']');
    if (close == std::string_view::npos) throw Error("an IPv6 address lacks its closing ]");
    host = text.substr(1, close - 1);
    rest = text.substr(close + 1);
  } else if (std::ranges::count(text, ':') > 1) {
    throw Error("expected host:port; an IPv6 address goes in brackets, as in [::1]:6380");
  }
  const auto fits_a_name = [](unsigned char c) {
    return std::isalnum(c) != 0 || c == '.' || c == '-' || c == '_' || c == ':' || c == '%';
  };
  if (host.empty() || !std::ranges::all_of(host, fits_a_name)) {
    throw Error("expected a host name or an IP address, as in 127.0.0.1:6380");
  }
  if (rest.empty() && default_port) return {to_lower(host), *default_port};
  const auto port = rest.starts_with(':') ? parse_integer(rest.substr(1)) : std::nullopt;
  if (!port || *port < 0 || *port > UINT16_MAX) {
    throw Error("expected host:port, with a port number up to 65535");
  }
  return {to_lower(host), static_cast<std::uint16_t>(*port)};
}

Address unix_address(std::string_view path) {
  constexpr std::size_t longest = sizeof(sockaddr_un::sun_path) - 1;
  if (path.empty() || path.size() > longest || path.find('\0') != std::string_view::npos) {
    throw Error(fmt::format("a Unix socket needs a path of 1 to {} bytes", longest));
  }
  return {"", 0, std::string(path)};
}

Address parse_listen_address(std::string_view text) {
  text = trim(text);
  for (const std::string_view scheme : {"unix://", "unix:"}) {
    if (text.starts_with(scheme)) return unix_address(text.substr(scheme.size()));
  }
  return parse_host_port(text, std::nullopt);
}

}  // namespace nearside::config
