#include "nearside/config/upstream_url.hpp"

#include <charconv>
#include <climits>

#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/config/units.hpp"

namespace nearside::config {
namespace {

constexpr std::uint16_t redis_port = 6379;
constexpr std::uint16_t sentinel_port = 26379;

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

// As in redis-cli, what stands alone before the @ is a password.
std::optional<Credentials> parse_credentials(std::string_view text) {
  if (text.empty() || text == ":") return std::nullopt;
  const std::size_t colon = text.find(':');
  if (colon == std::string_view::npos) return Credentials{std::nullopt, percent_decode(text)};
  Credentials credentials{std::nullopt, percent_decode(text.substr(colon + 1))};
  if (colon > 0) credentials.user = percent_decode(text.substr(0, colon));
  return credentials;
}

int parse_database(std::string_view text) {
  const auto number = text.empty() ? 0 : parse_integer(text);
  if (!number || *number < 0 || *number > INT_MAX) {
    throw Error("only a database number may follow the host, as in redis://host:6379/0");
  }
  return static_cast<int>(*number);
}

// After the hosts: "/db", or "/name[/db]" for Sentinel.
void parse_path(std::string_view path, bool is_sentinel, UpstreamUrl& url) {
  if (is_sentinel) {
    const std::string_view name = path.substr(0, path.find('/'));
    if (name.empty())
      throw Error("the primary's name is missing, as in redis+sentinel://host:26379/name");
    url.sentinel_name = percent_decode(name);
    path.remove_prefix(std::min(path.size(), name.size() + 1));
  }
  url.database = parse_database(path);
}

}  // namespace

std::string UpstreamUrl::to_string() const {
  if (embedded) return "embedded";
  std::string login;
  if (credentials) login = printable(credentials->user.value_or("")) + ":***@";
  if (addresses[0].is_unix()) return "unix://" + login + addresses[0].path;
  std::string text = fmt::format("{}{}://{}", tls ? "rediss" : "redis",
                                 sentinel_name.empty() ? "" : "+sentinel", login);
  for (const Address& address : addresses)
    text += (&address == addresses.data() ? "" : ",") + address.to_string();
  if (!sentinel_name.empty()) text += '/' + printable(sentinel_name);
  return database == 0 ? text : fmt::format("{}/{}", text, database);
}

UpstreamUrl parse_upstream_url(std::string_view text) {
  text = trim(text);
  UpstreamUrl url;
  if (text == "embedded") {
    url.embedded = true;
    return url;
  }
  const std::size_t scheme_end = text.find("://");
  const std::string scheme = to_lower(text.substr(0, scheme_end));
  const bool is_sentinel = scheme == "redis+sentinel" || scheme == "rediss+sentinel";
  const bool is_unix = scheme == "unix";
  url.tls = scheme.starts_with("rediss");
  if (scheme_end == std::string_view::npos ||
      (scheme != "redis" && scheme != "rediss" && !is_sentinel && !is_unix)) {
    throw Error(
        "expected redis://[user:password@]host[:port][/db], rediss://..., "
        "redis+sentinel://host:port/name, unix:///path or embedded");
  }
  text.remove_prefix(scheme_end + 3);

  // The last @ ends the login, so a password may hold @ or / unescaped.
  const std::size_t at = is_unix ? text.find("@/") : text.rfind('@');
  if (at != std::string_view::npos && !(is_unix && text.starts_with('/'))) {
    url.credentials = parse_credentials(text.substr(0, at));
    text.remove_prefix(at + 1);
  }
  if (is_unix) {
    if (!text.starts_with('/'))
      throw Error("expected an absolute path, as in unix:///run/redis.sock");
    url.addresses = {unix_address(percent_decode(text))};
    return url;
  }
  const std::size_t slash = text.find('/');
  const std::vector<std::string> hosts = absl::StrSplit(std::string(text.substr(0, slash)), ',');
  url.addresses.clear();
  for (const std::string& host : hosts)
    url.addresses.push_back(parse_host_port(trim(host), is_sentinel ? sentinel_port : redis_port));
  parse_path(slash == std::string_view::npos ? "" : text.substr(slash + 1), is_sentinel, url);
  return url;
}

}  // namespace nearside::config
