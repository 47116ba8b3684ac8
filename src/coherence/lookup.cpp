#include "nearside/coherence/lookup.hpp"

#include "nearside/command/table.hpp"
#include "nearside/upstream/slot_watch.hpp"

namespace nearside::core {

using cache::Absence;

cache::Entry* Lookup::find(upstream::Lane& lane, upstream::Slot slot, const cache::Key& key) {
  cache::Store& store = coherence_.store();
  cache::Entry* entry = store.find(key, now_);
  if (entry == nullptr) return none(store.departures().reason_for(key.name_hash));
  const config::Rule& rule = coherence_.rule_of(*entry);
  if (!rule.serves()) {
    if (rule.is_off()) return none(Absence::not_cacheable);
    is_observed_ = true;
  }
  if (now_ >= coherence_.too_old(*entry)) return none(Absence::expired);
  if (entry->filled < lane.tracking_since() || topology_.moved_since(slot, entry->filled)) {
    return none(Absence::invalidated);
  }

  lane.note_use();
  if (lane.connection().is_refusing()) return none(Absence::barrier);
  if (!rule.needs_tracking()) {
    // Nothing is announced, so an own write of unknown keys rules out all that came before it.
    const Time changed =
        std::max(lane.node().opaque_writes.for_lane(cache::any_lane), coherence_.synced());
    return entry->filled > changed ? entry : none(Absence::invalidated);
  }
  const Time barrier = barrier_for(coherence_, lane, rule.consistency, now_, arrival_);
  if (topology_.is_cluster() && !owner_vouches(lane, slot, *entry)) return none(Absence::barrier);
  level_ = std::max(level_, rule.consistency);
  if (lane.connection().confirmed() < barrier || lane.is_waking()) {
    lagging_ = &lane;
    barrier_ = barrier;
  } else if (rule.consistency == config::Consistency::causal) {
    lane.last_causal_hit = now_;
  }
  return entry;
}

// Tracking holds only while the node has the slot. For a missing key it must also not have begun to
// move it, which no PING would show.
bool Lookup::owner_vouches(upstream::Lane& lane, upstream::Slot slot, const cache::Entry& entry) {
  upstream::Node& owner = topology_.primary(slot);
  owner.used = now_;
  lane.note_cached_key(entry.name());
  const Time owned = std::max(entry.filled, owner.slots_confirmed);
  if (owned < owner.doubted) return false;

  using namespace std::chrono_literals;
  if (now_ - std::max(entry.filled, owner.watched) >
      std::max<Duration>(coherence_.max_staleness(), 1s) + 250ms) {
    const upstream::Recheck recheck = topology_.recheck(owner);
    if (recheck == upstream::Recheck::overdue) return false;
    if (recheck == upstream::Recheck::under_way) {
      lagging_ = &lane;
      awaited_owner_ = &owner;
      return true;
    }
  }
  if (!entry.is_nil) {
    if (!owner.moves_slots_at_once || &lane.node() != &owner) return true;
    const Time barrier = coherence_.slot_barrier(coherence_.rule_of(entry).consistency, arrival_);
    return owned >= barrier || watch_vouches(lane, slot, barrier);
  }
  owner.absence_needed = now_;
  return owned >= coherence_.barrier(coherence_.rule_of(entry).consistency, cache::any_lane,
                                     owner.opaque_writes, now_, arrival_);
}

bool Lookup::watch_vouches(upstream::Lane& lane, upstream::Slot slot, Time barrier) {
  upstream::SlotWatch* watch = lane.node().slot_watch;
  if (watch != nullptr && watch->is_confirmed(slot, barrier)) return true;
  topology_.watch_slot(slot);
  if (watch == nullptr || !watch->covers(slot, now_)) return false;
  if (lagging_ == nullptr) lagging_ = &lane;
  lagging_watch_ = watch;
  slot_barrier_ = barrier;
  return true;
}

std::string_view variant_of(const command::Call& call) {
  const bool starts_with_only_key = call.keys.size() == 1 && call.spec->keys.count_at == 0;
  const std::string_view before = call.args[starts_with_only_key ? 1 : 0];
  return call.bytes.substr(static_cast<std::size_t>(before.data() - call.bytes.data()) +
                           before.size() + 2);
}

std::uint16_t id_of_get() {
  static const std::uint16_t get = command::id_of(*command::find_spec("get"));
  return get;
}

std::uint16_t command_of_mget_entries(const upstream::Lane& lane) {
  static const std::uint16_t mget = command::id_of(*command::find_spec("mget"));
  return lane.is_unrestricted() ? id_of_get() : mget;
}

}  // namespace nearside::core
