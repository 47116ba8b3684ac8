
#include "hit_rules.hpp"
#include "nearside/reads/reads.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

Peek Reads::peek_value(Client& client, std::string_view key, bool as_get) {
  if (!topology_.is_ready() || client.holds_state()) return {};
  const Target target{topology_.slot_for(key)};
  if (!forwarder_.may_take_lane(client, target.slot, true)) return {};
  const ChosenLane chosen = as_get ? forwarder_.lane_for_read(client, {&key, {}, 1}, target)
                                   : forwarder_.primary_lane(client, target, true);

  Lookup lookup(coherence_, topology_, client.now(), client.arrival());
  cache::Entry* entry =
      lookup.find(chosen.lane, target.slot, {chosen.lane.scope(), id_of_get(), key, {}});
  if (entry == nullptr) return {.miss = lookup.miss()};
  if (!is_usable(client, lookup)) return {};
  if (lookup.lagging_lane() != nullptr) return {.wait = wait_for_barrier(client, lookup)};
  if (is_due_for_refresh(coherence_, *entry, client.now()) && begin_refresh(client, chosen, *entry))
    fill_in_background(chosen.lane, target.slot, resp::command({"GET", key}));
  return {entry};
}

void Reads::count_hit(Client& client, cache::Entry& entry) {
  count_hit(entry);
  hot_keys_.record(entry.scope(), entry.name(), client.now());
}

}  // namespace nearside::core
