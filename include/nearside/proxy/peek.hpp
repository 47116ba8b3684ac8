// Lets another module answer from what GET has cached, under the same rules of freshness and order.
#pragma once

#include "nearside/cache/departures.hpp"
#include "nearside/cache/entry.hpp"
#include "nearside/proxy/client.hpp"

namespace nearside::proxy {

struct Peek {
  cache::Entry* entry = nullptr;  // it stays put until the cache is next filled
  std::optional<Step> wait = {};  // for the entry's lane to catch up
  cache::Absence miss = cache::Absence::barrier;
};

// With `as_get`, a rule may have it look at what was read from a replica.
Peek peek_value(Client& client, std::string_view key, bool as_get);

void count_hit(Client& client, cache::Entry& entry);

// What stale_if_error allows GET to answer, in the client's protocol; empty if nothing.
std::string find_stale_value(Client& client, std::string_view key);

}  // namespace nearside::proxy
