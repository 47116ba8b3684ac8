#include "nearside/config/upstream_url.hpp"

#include <climits>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/config/units.hpp"
#include "url_parts.hpp"

namespace nearside::config {
namespace {

constexpr std::uint16_t redis_port = 6379;
constexpr std::uint16_t sentinel_port = 26379;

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
  const std::string login = hide_password(credentials);
  if (addresses[0].is_unix()) return "unix://" + login + addresses[0].path;
  std::string text = fmt::format("{}{}://{}", tls ? "rediss" : "redis",
                                 sentinel_name.empty() ? "" : "+sentinel", login);
  text += join_hosts(addresses);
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
  url.addresses = parse_hosts(text.substr(0, slash), is_sentinel ? sentinel_port : redis_port);
  parse_path(slash == std::string_view::npos ? "" : text.substr(slash + 1), is_sentinel, url);
  return url;
}

}  // namespace nearside::config
