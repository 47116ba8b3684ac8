#include "url_parts.hpp"

#include <charconv>

#include <absl/strings/str_split.h>

#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/config/units.hpp"

namespace nearside::config {

std::string percent_decode(std::string_view text) {
  std::string decoded;
  for (std::size_t i = 0; i < text.size(); ++i) {
    auto byte = static_cast<unsigned char>(text[i]);
    if (byte == '%') {
      const std::string_view hex = text.substr(i + 1, 2);
      const char* end = hex.data() + hex.size();
      if (hex.size() < 2 || std::from_chars(hex.data(), end, byte, 16).ptr != end) {
        throw Error("the URL has a % that starts no escape; write a % itself as %25");
      }
      i += 2;
    }
    decoded += static_cast<char>(byte);
  }
  return decoded;
}

std::optional<Credentials> parse_credentials(std::string_view text) {
  if (text.empty() || text == ":") return std::nullopt;
  const std::size_t colon = text.find(':');
  if (colon == std::string_view::npos) return Credentials{std::nullopt, percent_decode(text)};
  Credentials credentials{std::nullopt, percent_decode(text.substr(colon + 1))};
  if (colon > 0) credentials.user = percent_decode(text.substr(0, colon));
  return credentials;
}

std::vector<Address> parse_hosts(std::string_view text, std::uint16_t default_port) {
  const std::vector<std::string> hosts = absl::StrSplit(std::string(text), ',');
  std::vector<Address> addresses;
  addresses.reserve(hosts.size());
  for (const std::string& host : hosts)
    addresses.push_back(parse_host_port(trim(host), default_port));
  return addresses;
}

std::string hide_password(const std::optional<Credentials>& credentials) {
  return credentials ? printable(credentials->user.value_or("")) + ":***@" : "";
}

std::string join_hosts(const std::vector<Address>& addresses) {
  std::string text;
  for (const Address& address : addresses) text += (text.empty() ? "" : ",") + address.to_string();
  return text;
}

}  // namespace nearside::config
