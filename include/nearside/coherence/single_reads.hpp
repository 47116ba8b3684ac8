// Entries that stand alone: the reply to a read of one key. Only they can be put away and brought
// back.
#pragma once

#include "nearside/coherence/coherence.hpp"
#include "nearside/upstream/identity.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::core {

bool is_single_read(const cache::Entry& entry);
std::string request_for(const cache::Entry& entry);  // with its command in lower case

// Up to when it is known to have been right; long_ago if it may not even be served stale.
Time known_until(const Coherence& coherence, const upstream::Topology& topology,
                 const upstream::Lane& lane, const cache::Entry& entry);

// The lane that a read of the key will look at. The topology must be ready.
upstream::Lane& lane_of_readers(const Coherence& coherence, const upstream::Topology& topology,
                                upstream::Identity& identity, int database, std::string_view key);

}  // namespace nearside::core
