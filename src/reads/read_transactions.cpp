// A transaction that only reads. Its entries are all on one lane, whose replies and invalidations
// share a wire, so those that are there at one moment are what Redis held at one moment.
#include "hit_rules.hpp"
#include "nearside/reads/reads.hpp"

namespace nearside::core {

using command::Call;

template <typename Visit>
void Reads::for_each_entry(Lookup& lookup, const ChosenLane& chosen, const Call& call,
                           Visit visit) {
  if (call.kind != command::Kind::mget) {
    visit(call.keys[0], find_entry(lookup, chosen, call, key_of(chosen.lane, call)));
    return;
  }
  for (const std::string_view key : call.args.subspan(1))
    visit(key, lookup.find(chosen.lane, chosen.target.slot,
                           {chosen.lane.scope(), command_of_mget_entries(chosen.lane), key, {}}));
}

std::optional<Step> Reads::serve_transaction(Client& client, const ChosenLane& chosen,
                                             std::span<const Call> calls, std::string_view opening,
                                             bool& would_hit) {
  if (!client.session().identity()->is_allowed("exec", chosen.lane, client.now()))
    return std::nullopt;
  Lookup lookup(coherence_, topology_, client.now(), client.arrival());
  found_.clear();
  std::size_t bytes = 0;
  for (const Call& call : calls) {
    for_each_entry(lookup, chosen, call, [&](std::string_view /*key*/, cache::Entry* entry) {
      found_.push_back(entry);
      bytes += entry != nullptr ? entry->value().size() : 0;
    });
  }
  if (std::ranges::count(found_, nullptr) > 0 || bytes > client.largest_built_reply() ||
      !is_usable(client, lookup))
    return std::nullopt;
  would_hit = lookup.is_observed();
  if (would_hit) return std::nullopt;
  if (lookup.lagging_lane() != nullptr) return wait_for_barrier(client, lookup);

  Buffer& out = client.out();
  out.append(opening);
  resp::write_array(out, calls.size());
  auto entry = found_.begin();
  for (const Call& call : calls) {
    const bool is_mget = call.kind == command::Kind::mget;
    if (is_mget) resp::write_array(out, call.keys.size());
    for (std::size_t i = 0; i < (is_mget ? call.keys.size() : 1); ++i, ++entry) {
      Buffer scratch;
      count_hit(client, **entry, is_mget ? nullptr : &call);
      resp::write_reply(out, reply_from(**entry, call, client.now(), scratch), call.shape,
                        client.session().protocol());
    }
  }
  return Step::done;
}

std::unique_ptr<ReplyWatcher> Reads::observe_transaction(Client& client,
                                                         std::span<const Call> calls) {
  Predicted results;
  auto entry = found_.begin();
  for (const Call& call : calls) {
    Predicted& result = results.elements.emplace_back();
    if (call.kind != command::Kind::mget) {
      result = count_would_hit(client, **entry++, &call);
      continue;
    }
    for (std::size_t i = 0; i < call.keys.size(); ++i)
      result.elements.push_back(count_would_hit(client, **entry++));
  }
  return verifier_.watch(std::move(results));
}

void Reads::fill_for_transaction(Client& client, const ChosenLane& chosen,
                                 std::span<const Call> calls) {
  Lookup lookup(coherence_, topology_, client.now(), client.arrival());
  for (const Call& call : calls) {
    for_each_entry(lookup, chosen, call, [&](std::string_view key, const cache::Entry* entry) {
      const config::Rule& rule = settings_.rules.match(key);
      const bool is_mget = call.kind == command::Kind::mget;
      const cache::Key name{
          chosen.lane.scope(),
          is_mget ? command_of_mget_entries(chosen.lane) : command::id_of(*call.spec), key,
          is_mget ? "" : variant_of(call)};
      count_miss(client, name, settings_.rules.index_of(rule),
                 !chosen.lane.caches(rule) ? cache::Absence::not_cacheable
                 : entry == nullptr        ? lookup.miss()
                                           : cache::Absence::barrier);
      if (entry != nullptr) return;
      if (!is_mget) {
        fill_if_worthwhile(chosen, call);
      } else if (chosen.lane.caches(rule) && !coherence_.is_being_written(hash_bytes(key))) {
        if (const auto origin = admit_fill(name)) fill_value(chosen, key, *origin);
      }
    });
  }
}

}  // namespace nearside::core
