// An http:// or https:// URL that Nearside calls.
#pragma once

#include "nearside/config/upstream_url.hpp"

namespace nearside::config {

struct HttpUrl {
  bool tls = false;
  Address address;
  std::optional<Credentials> credentials = {};  // sent as Basic authorization
  std::string target = "/";                     // the path and the query

  std::string to_string() const;  // with the password and the query hidden
  bool operator==(const HttpUrl&) const = default;
};

HttpUrl parse_http_url(std::string_view text);

}  // namespace nearside::config
