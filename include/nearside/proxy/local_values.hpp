// Values that exist only in this process, for one login and database. They share the cache's
// memory and can be evicted, but nothing that happens to a key of the same name in Redis drops one.
#pragma once

#include "nearside/cache/entry.hpp"
#include "nearside/config/rules.hpp"
#include "nearside/proxy/client.hpp"

namespace nearside::proxy {

// The entry's value is an encoded string.
cache::Entry* find_local_value(Client& client, std::string_view key);

// False if it does not fit; any older value is then gone. A negative TTL is none.
bool store_local_value(Client& client, std::string_view key, std::string_view value,
                       std::int64_t ttl_ms, std::optional<config::Priority> priority);

}  // namespace nearside::proxy
