#include "nearside/proxy/peek.hpp"

#include "nearside/proxy/background_fill.hpp"
#include "nearside/resp/writer.hpp"
#include "read_path.hpp"

namespace nearside::proxy {

Peek peek_value(Client& client, std::string_view key, bool as_get) {
  Proxy& proxy = client.proxy();
  const Session& session = client.session();
  if (!proxy.topology.is_ready() || client.holds_state()) return {};
  const Target target{proxy.topology.slot_for(key)};
  if (!may_take_lane(client, target.slot, true)) return {};
  const Way way = as_get ? way_for_read(client, {&key, {}, 1}, target)
                         : Way{session.identity->lane(node_for(client, target), session.database),
                               target, false};

  Lookup lookup(proxy, client.now(), client.arrival());
  cache::Entry* entry =
      lookup.find(way.lane, target.slot, {way.lane.scope(), id_of_get(), key, {}});
  if (entry == nullptr) return {.miss = lookup.miss()};
  if (!is_usable(client, lookup)) return {};
  if (lookup.lagging_lane() != nullptr) return {.wait = wait_for_barrier(client, lookup)};
  if (is_due_for_refresh(proxy, *entry, client.now()) && begin_refresh(client, way, *entry))
    fill_in_background(proxy, way.lane, target.slot, resp::command({"GET", key}));
  return {entry};
}

void count_hit(Client& client, cache::Entry& entry) {
  Proxy& proxy = client.proxy();
  count_hit(proxy, entry);
  proxy.hot_keys.record(entry.scope(), entry.name(), client.now());
}

}  // namespace nearside::proxy
