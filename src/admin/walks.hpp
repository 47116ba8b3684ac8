// Commands that look at every entry. They do it a slice at a time, between other clients' turns.
#pragma once

#include <set>

#include "nearside/proxy/proxy.hpp"

namespace nearside::admin {

// Those of the client's own login and database.
std::set<cache::Scope> scopes_of(const core::Client& client);

// Whether the entry could be a hit, as opposed to only being served stale.
bool is_live(core::Proxy& proxy, const upstream::Lane& lane, const cache::Entry& entry, Time now);

core::Step run_evict(core::Proxy& proxy, core::Client& client, const command::Call& call);
core::Step run_keys(core::Proxy& proxy, core::Client& client, const command::Call& call);

}  // namespace nearside::admin
