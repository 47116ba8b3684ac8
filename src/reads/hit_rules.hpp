// When an entry that was found may be served to this client, and when it is due to be fetched anew.
#pragma once

#include "nearside/client/client.hpp"
#include "nearside/coherence/lookup.hpp"
#include "nearside/command/table.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

// Of the entry under a read's first key.
inline cache::Key key_of(const upstream::Lane& lane, const command::Call& call) {
  return {lane.scope(), command::id_of(*call.spec), call.keys[0], variant_of(call)};
}

// Whether the client's own unanswered commands keep it from using what was read before them.
// Reads that are only observed would have been answered by now.
inline bool must_queue_behind(const Client& client, config::Consistency level,
                              bool is_observed = false) {
  const Sequence& sequence = client.sequence();
  return sequence.has(Order::bars_hits) ||
         (level == config::Consistency::strict &&
          sequence.unanswered() > (is_observed ? sequence.count(Order::observed) : 0));
}

// Whether all that was found may be served, now or after a wait for its lane.
inline bool is_usable(const Client& client, const Lookup& lookup) {
  const upstream::Lane* lagging = lookup.lagging_lane();
  return !must_queue_behind(client, lookup.level(), lookup.is_observed()) &&
         (lagging == nullptr ||
          (lagging->node().is_available() && !lagging->node().timed_out_since(long_ago) &&
           !lagging->node().is_overdue()));
}

// An entry that is read again and again is fetched anew in the last fifth of its max_age, so that
// its readers see no miss.
inline bool is_due_for_refresh(const Coherence& coherence, const cache::Entry& entry, Time now) {
  const Time too_old = coherence.too_old(entry);
  return 4 * (too_old - now) < now - entry.filled && entry.hits >= 2 && !entry.is_refreshing &&
         too_old < entry.expires();
}

// Whether the lane can cache this kind of read at all, whatever the keys.
inline bool can_cache_kind(const upstream::Lane& lane, command::Flags flags) {
  return !lane.connection().facts().is_dragonfly ||
         (flags & (command::flag::hash | command::flag::set)) == 0;
}

// The reply that the entry gives to the call. It is written to `scratch` if it is not the stored
// one.
inline std::string_view reply_from(const cache::Entry& entry, const command::Call& call, Time now,
                                   Buffer& scratch) {
  if (call.kind != command::Kind::ttl) return entry.value();
  if (entry.expires() == never) return entry.is_nil ? ":-2\r\n" : ":-1\r\n";
  const std::int64_t ms =
      std::chrono::floor<std::chrono::milliseconds>(entry.expires() - now).count();
  resp::write_integer(scratch, call.spec->name == "ttl" ? (ms + 500) / 1000 : ms);
  return scratch.view();
}

}  // namespace nearside::core
