
#include "nearside/coherence/lookup.hpp"
#include "nearside/coherence/single_reads.hpp"
#include "nearside/command/table.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/forward/forwarder.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

const cache::Entry* Forwarder::find_stale(Client& client, const command::Call& call,
                                          std::string_view name, std::optional<Duration> window) {
  const Time now = read_clock();
  const Duration allowed = window.value_or(settings_.rules.match(name).stale_if_error);
  if (allowed == Duration::zero() || call.kind == command::Kind::ttl) return nullptr;
  const bool is_mget = call.kind == command::Kind::mget;

  const cache::Entry* best = nullptr;
  Time best_known = now - allowed;
  for (const upstream::Lane* lane :
       client.session().identity()->lanes(client.session().database())) {
    const cache::Key key{lane->scope(),
                         is_mget ? command_of_mget_entries(*lane) : command::id_of(*call.spec),
                         name, is_mget ? "" : variant_of(call)};
    const cache::Entry* entry = coherence_.store().find(key, now);
    if (entry == nullptr) continue;
    const Time known = known_until(coherence_, topology_, *lane, *entry);
    if (known < best_known || known == long_ago) continue;
    best = entry;
    best_known = known;
  }
  return best;
}

bool Forwarder::build_stale(Client& client, const command::Call& call,
                            std::optional<Duration> window, Buffer& out) {
  // What follows a WATCH must be current, and what follows a MULTI must be queued.
  if (connections_of(client).pinned() != nullptr || client.session().watched() != upstream::no_slot)
    return false;
  const resp::Protocol protocol = client.session().protocol();
  const bool is_mget = call.kind == command::Kind::mget;
  if (is_mget) resp::write_array(out, call.keys.size());
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    const cache::Entry* entry = find_stale(client, call, call.keys[i], window);
    if (entry == nullptr || out.size() > client.largest_built_reply()) return false;
    if (is_mget || i == 0) resp::write_reply(out, entry->value(), call.shape, protocol);
  }
  ++stale_replies_;
  return true;
}

void Forwarder::forget_stale_copies(Client& client, const upstream::Lane& asked,
                                    const command::Keys& keys) {
  if (!reads_replicas_ || !asked.connection().is_open()) return;
  for (const upstream::Lane* lane :
       client.session().identity()->lanes(client.session().database())) {
    for (std::size_t i = 0; i < keys.size() && !lane->connection().is_open(); ++i) {
      coherence_.store().erase_key(keys[i], hash_bytes(keys[i]), lane->scope(),
                                   cache::Absence::invalidated);
    }
  }
}

bool Forwarder::write_stale(Client& client, const command::Call& call) {
  Buffer stale;
  // An unanswered script may yet turn out to have changed the key.
  if (client.sequence().has(Order::bars_hits) ||
      !build_stale(client, call, call.options.stale, stale))
    return false;
  client.out().append(stale.view());
  return true;
}

std::string Forwarder::find_stale_value(Client& client, std::string_view key) {
  const std::string request = resp::command({"GET", key});
  const auto args = resp::split_request(request);
  Buffer stale;
  return build_stale(client, command::classify(args, request), std::nullopt, stale)
             ? std::string(stale.view())
             : "";
}

bool Forwarder::answer_stale(Reply& reply, std::string_view request,
                             std::optional<Duration> window) {
  const auto args = resp::split_request(request);
  Buffer stale;
  if (!build_stale(reply.client(), command::classify(args, request), window, stale)) return false;
  reply.send(stale.view());
  return true;
}

}  // namespace nearside::core
