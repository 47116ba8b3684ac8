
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
  const config::Rule& rule = settings_.rules.match(name);
  const Duration allowed = window.value_or(rule.stale_if_error);
  if (allowed == Duration::zero() || !rule.serves() || call.kind == command::Kind::ttl)
    return nullptr;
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

std::optional<SharedBytes> Forwarder::build_stale(Client& client, const command::Call& call,
                                                  std::optional<Duration> window) {
  // What follows a WATCH must be current, and what follows a MULTI must be queued.
  if (connections_of(client).pinned() != nullptr || client.session().watched() != upstream::no_slot)
    return std::nullopt;
  std::vector<const cache::Entry*> entries;
  std::size_t bytes = 0;
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    if (entries.emplace_back(find_stale(client, call, call.keys[i], window)) == nullptr)
      return std::nullopt;
    bytes += entries.back()->value().size();
  }
  const resp::Protocol protocol = client.session().protocol();
  const bool is_mget = call.kind == command::Kind::mget;
  const bool is_lent =
      !is_mget && bytes >= memory::large && resp::is_sent_as_it_is(entries[0]->value(), protocol);
  if (!is_lent && bytes > std::max(client.largest_built_reply(), memory::large))
    return std::nullopt;
  ++stale_replies_;
  if (is_lent) return coherence_.store().lend(*entries[0]);

  Buffer out;
  if (is_mget) resp::write_array(out, entries.size());
  for (std::size_t i = 0; i < (is_mget ? entries.size() : 1); ++i)
    resp::write_reply(out, entries[i]->value(), call.shape, protocol);
  return SharedBytes(out.view());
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
  // An unanswered script may yet turn out to have changed the key.
  if (client.sequence().has(Order::bars_hits)) return false;
  const auto stale = build_stale(client, call, call.options.stale);
  if (stale) client.write_reply(*stale);
  return stale.has_value();
}

std::string Forwarder::find_stale_value(Client& client, std::string_view key) {
  const std::string request = resp::command({"GET", key});
  const auto args = resp::split_request(request);
  const auto stale = build_stale(client, command::classify(args, request), std::nullopt);
  return stale ? std::string(stale->view()) : "";
}

bool Forwarder::answer_stale(Reply& reply, std::string_view request,
                             std::optional<Duration> window) {
  const auto args = resp::split_request(request);
  const auto stale = build_stale(reply.client(), command::classify(args, request), window);
  if (stale) reply.send(*stale);
  return stale.has_value();
}

}  // namespace nearside::core
