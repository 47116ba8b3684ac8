
#include "hit_rules.hpp"
#include "nearside/reads/reads.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

Peek Reads::peek_value(Client& client, std::string_view key, bool as_get) {
  if (!topology_.is_ready() || client.holds_state() || forwarder_.is_redirected(client)) return {};
  const Target target{topology_.slot_for(key)};
  if (!forwarder_.may_take_lane(client, target.slot, true)) return {};
  const ChosenLane chosen = as_get ? forwarder_.lane_for_read(client, {&key, {}, 1}, target)
                                   : forwarder_.primary_lane(client, target, true);

  Lookup lookup(coherence_, topology_, client.now(), client.arrival());
  cache::Entry* entry =
      lookup.find(chosen.lane, target.slot, {chosen.lane.scope(), id_of_get(), key, {}});
  if (entry == nullptr) return {.miss = lookup.miss(), .scope = chosen.lane.scope()};
  if (!is_usable(client, lookup)) return {};
  if (lookup.is_observed()) return {.scope = chosen.lane.scope(), .observed = entry};
  if (lookup.lagging_lane() != nullptr) return {.wait = wait_for_barrier(client, lookup)};
  if (is_due_for_refresh(coherence_, *entry, client.now()) && begin_refresh(client, chosen, *entry))
    fill_in_background(chosen.lane, target.slot, resp::command({"GET", key}));
  return {entry};
}

std::optional<Step> Reads::await_room(Client& client, const cache::Entry& entry,
                                      const command::Call& call) {
  const bool is_shared = entry.value().size() >= memory::large &&
                         resp::is_sent_as_it_is(entry.value(), client.session().protocol()) &&
                         coherence_.store().is_lent(entry);
  if (is_shared || call.kind == command::Kind::ttl) return std::nullopt;
  return client.await_memory(entry.value().size());
}

void Reads::write_hit(Client& client, const cache::Entry& entry, const command::Call& call) {
  Buffer scratch;
  const std::string_view reply = reply_from(entry, call, client.now(), scratch);
  if (reply.size() >= memory::large && resp::is_sent_as_it_is(reply, client.session().protocol())) {
    client.write_reply(coherence_.store().lend(entry));
  } else {
    client.write_reply(reply, call.shape);
  }
}

}  // namespace nearside::core
