// Finds the entries for one read, and judges whether they may be served.
#pragma once

#include "nearside/coherence/coherence.hpp"
#include "nearside/command/call.hpp"
#include "nearside/upstream/lane.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::core {

class Lookup {
 public:
  Lookup(Coherence& coherence, const upstream::Topology& topology, Time now, Time arrival)
      : coherence_(coherence), topology_(topology), now_(now), arrival_(arrival) {}

  // Null if there is no entry, or none that a PING could make fit to serve.
  cache::Entry* find(upstream::Lane& lane, upstream::Slot slot, const cache::Key& key);
  cache::Absence miss() const { return miss_; }  // why the latest find() gave null

  // Of the entries found so far.
  config::Consistency level() const { return level_; }
  bool is_observed() const { return is_observed_; }  // the read must then go to Redis all the same
  upstream::Lane* lagging_lane() const { return lagging_; }  // not yet confirmed up to barrier()
  Time barrier() const { return barrier_; }
  // Set with a lagging lane, if it is this node's list of slots that must be waited for.
  upstream::Node* awaited_owner() const { return awaited_owner_; }
  // Set with a lagging lane, if this too is not yet confirmed, up to slot_barrier().
  upstream::SlotWatch* lagging_watch() const { return lagging_watch_; }
  Time slot_barrier() const { return slot_barrier_; }

 private:
  cache::Entry* none(cache::Absence reason) {
    miss_ = reason;
    return nullptr;
  }

  bool owner_vouches(upstream::Lane& lane, upstream::Slot slot, const cache::Entry& entry);
  bool watch_vouches(upstream::Lane& lane, upstream::Slot slot, Time barrier);

  Coherence& coherence_;
  const upstream::Topology& topology_;
  Time now_;
  Time arrival_;
  cache::Absence miss_ = cache::Absence::barrier;
  config::Consistency level_ = config::Consistency::bounded;
  bool is_observed_ = false;
  upstream::Lane* lagging_ = nullptr;
  upstream::Node* awaited_owner_ = nullptr;
  Time barrier_ = long_ago;
  upstream::SlotWatch* lagging_watch_ = nullptr;
  Time slot_barrier_ = long_ago;
};

inline Time barrier_for(const Coherence& coherence, const upstream::Lane& lane,
                        config::Consistency level, Time now, Time arrival) {
  return coherence.barrier(level, lane.scope(), lane.node().opaque_writes, now, arrival);
}

// The encoded arguments that tell a read from others of the same command and key.
std::string_view variant_of(const command::Call& call);

std::uint16_t id_of_get();

// GET's entries serve MGET too, unless Redis might allow the user only one of the two.
std::uint16_t command_of_mget_entries(const upstream::Lane& lane);

}  // namespace nearside::core
