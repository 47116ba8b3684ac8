// Tells of each hit and miss to all who count them, and sends the reads that are only observed.
#include "nearside/reads/reads.hpp"

namespace nearside::core {

using cache::Absence;
using insight::Event;

void Reads::count_miss(Client& client, const cache::Key& key, std::uint16_t rule, Absence reason) {
  counts_.count_miss(rule, reason);
  const bool is_uncached = reason == Absence::not_cacheable;
  is_uncached || reason == Absence::barrier ? coherence_.curve().on_uncached_read()
                                            : coherence_.curve().on_miss(key);
  if (!is_uncached) recorder_.note_miss();
  recorder_.note(client, key.name,
                 is_uncached                      ? Event::uncached
                 : reason == Absence::invalidated ? Event::changed
                 : reason == Absence::barrier     ? Event::held
                                                  : Event::miss);
}

void Reads::count_uncached(Client& client, std::string_view key) {
  count_miss(client, {0, 0, key, {}, 0}, settings_.rules.index_for(key), Absence::not_cacheable);
}

void Reads::count_unserved(Client& client, std::string_view key, const Peek& found) {
  if (found.observed != nullptr && !found.observed->is_nil) {
    verifier_.ask(count_would_hit(client, *found.observed));
  } else {
    count_miss(client, {found.scope, id_of_get(), key, {}}, settings_.rules.index_for(key),
               found.miss);
  }
}

Predicted Reads::predict(Client& client, const cache::Entry& entry, const command::Call* call) {
  return {std::make_shared<Prediction>(coherence_, client, entry, call)};
}

void Reads::verify(Client& client, const cache::Entry& entry, const command::Call* call) {
  verifier_.ask(predict(client, entry, call));
}

Predicted Reads::count_would_hit(Client& client, cache::Entry& entry, const command::Call* call) {
  counts_.count_would_hit(entry.rule);
  note_use(client, entry, hash_bytes(entry.name()));
  return predict(client, entry, call);
}

Step Reads::observe(Client& client, const ChosenLane& chosen, const command::Call& call,
                    const std::function<Predicted()>& count) {
  if (chosen.is_for_hits_only) {
    // That connection speaks the client's protocol, so the comparison needs a read of its own.
    const Step step = forwarder_.send_dedicated(client, call, chosen.target);
    if (step == Step::done) verifier_.ask(count());
    return step;
  }
  if (const auto step = forwarder_.check_before_sending(client, chosen.lane.connection(), call))
    return *step;
  ForwardedCommand forwarded(
      forwarder_, Reply(client, chosen.is_replica ? chosen.order_of_reads() : Order::observed),
      call, chosen.target);
  forwarded.note_replica(chosen.is_replica);
  forwarded.watcher = verifier_.watch(count());
  forwarder_.forward(std::move(forwarded), chosen.lane);
  return Step::done;
}

}  // namespace nearside::core
