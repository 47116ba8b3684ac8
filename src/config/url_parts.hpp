// What upstream and broker URLs have in common. Bad text throws Error.
#pragma once

#include "nearside/config/upstream_url.hpp"

namespace nearside::config {

std::string percent_decode(std::string_view text);

// As in redis-cli, what stands alone before the @ is a password.
std::optional<Credentials> parse_credentials(std::string_view text);
std::vector<Address> parse_hosts(std::string_view text, std::uint16_t default_port);

std::string hide_password(const std::optional<Credentials>& credentials);  // through the @
std::string join_hosts(const std::vector<Address>& addresses);

}  // namespace nearside::config
