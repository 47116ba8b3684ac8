#include "nearside/config/http_url.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/config/units.hpp"
#include "url_parts.hpp"

namespace nearside::config {

std::string HttpUrl::to_string() const {
  const std::size_t query = target.find('?');
  return fmt::format("{}://{}{}{}", tls ? "https" : "http", hide_password(credentials),
                     address.to_string(),
                     query == std::string::npos ? target : target.substr(0, query) + "?***");
}

HttpUrl parse_http_url(std::string_view text) {
  text = trim(text);
  const std::size_t scheme_end = text.find("://");
  const std::string scheme = to_lower(text.substr(0, scheme_end));
  if (scheme_end == std::string_view::npos || (scheme != "http" && scheme != "https"))
    throw Error("expected a URL that starts with http:// or https://");
  if (!std::ranges::all_of(text, [](char c) { return c > ' ' && c <= '~' && c != '#'; }))
    throw Error("the URL holds a space, a # or a letter that is not ASCII; percent-encode it");
  text.remove_prefix(scheme_end + 3);

  HttpUrl url;
  url.tls = scheme == "https";
  std::string_view host = text.substr(0, text.find_first_of("/?"));
  text.remove_prefix(host.size());
  url.target = (text.starts_with('/') ? "" : "/") + std::string(text);
  if (const std::size_t at = host.rfind('@'); at != std::string_view::npos) {
    url.credentials = parse_credentials(host.substr(0, at));
    host.remove_prefix(at + 1);
  }
  url.address = parse_host_port(host, url.tls ? 443 : 80);
  return url;
}

}  // namespace nearside::config
