#include "nearside/coherence/single_reads.hpp"

#include <fmt/format.h>

#include "nearside/command/table.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::core {

bool is_single_read(const cache::Entry& entry) {
  const std::uint16_t command = entry.command();
  if ((entry.scope() & cache::local_bit) != 0 || command >= command::all_specs().size())
    return false;
  if (command::all_specs()[command].kind == command::Kind::ttl) return false;
  const command::KeySpec keys = command::all_specs()[command].keys;
  return keys.first == 1 && keys.last == 1 && keys.count_at == 0;
}

std::string request_for(const cache::Entry& entry) {
  const std::string_view name = command::all_specs()[entry.command()].name;
  std::size_t count = 2;
  for (resp::Reader reader(entry.variant()); !reader.done(); reader.next()) ++count;
  return fmt::format("*{}\r\n${}\r\n{}\r\n${}\r\n{}\r\n{}", count, name.size(), name,
                     entry.name().size(), entry.name(), entry.variant());
}

// Invalidations, own writes and TTLs have removed every entry that is known to be wrong, except for
// the three kinds of change that are checked here, which name no keys.
Time known_until(const Coherence& coherence, const upstream::Topology& topology,
                 const upstream::Lane& lane, const cache::Entry& entry) {
  const upstream::Slot slot = topology.slot_for(entry.name());
  const upstream::Node& owner = topology.primary(slot);
  // A node that is cut off from its Cluster still answers, but no longer hears of writes.
  const Time owned = std::max(entry.filled, owner.slots_confirmed);
  const Time known =
      std::min(lane.known_until(entry.filled), owner.doubted > owned ? owned : never);
  const Time changed = std::max(owner.opaque_writes.for_lane(lane.scope()), coherence.synced());
  return known < changed || topology.moved_since(slot, entry.filled) ? long_ago : known;
}

upstream::Lane& lane_of_readers(const Coherence& coherence, const upstream::Topology& topology,
                                upstream::Identity& identity, int database, std::string_view key) {
  const upstream::Slot slot = topology.slot_for(key);
  upstream::Node* replica =
      topology.replica(coherence.rules().match(key).read_from, slot, hash_bytes(key));
  return identity.lane(replica != nullptr ? *replica : topology.primary(slot), database,
                       replica != nullptr ? upstream::LaneUse::replica : upstream::LaneUse::main);
}

}  // namespace nearside::core
