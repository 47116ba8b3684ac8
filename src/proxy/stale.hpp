// stale_if_error: answers a read with what was last known, when Redis cannot.
#pragma once

#include "nearside/proxy/dispatch.hpp"
#include "nearside/upstream/lane.hpp"

namespace nearside::proxy {

// Both return false, having done nothing, unless every entry that the read needs may be served.
// `window` stands in for the rules' stale_if_error.
bool write_stale(Client& client, const command::Call& call, std::optional<Duration> window);
bool answer_stale(Reply& reply, std::string_view request, std::optional<Duration> window);

// Another node of the shard is about to give a newer answer than a lost one left behind.
void forget_stale_copies(Client& client, const upstream::Lane& asked, const command::Keys& keys);

}  // namespace nearside::proxy
