#include "nearside/reads/reads.hpp"

#include "fetch.hpp"
#include "hit_rules.hpp"
#include "kept_writes.hpp"
#include "nearside/command/table.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/store/disk_tier.hpp"
#include "nearside/upstream/slot_watch.hpp"

namespace nearside::core {
namespace {

using cache::Absence;
using command::Call;
using config::Consistency;

// A read of several keys stores all its arguments under each of them.
constexpr std::size_t most_keys = 16;

class ReadFetch final : public Fetch {
 public:
  ReadFetch(Reads& reads, upstream::Lane& lane, upstream::Slot slot, const Call& call,
            cache::Origin origin, std::shared_ptr<void> token = {})
      : Fetch(reads, lane, slot, call),
        command_(command::id_of(*call.spec)),
        variant_(own(variant_of(call), call.bytes)),
        flags_(call.flags),
        kind_(call.kind),

        shape_(call.shape),
        token_(std::move(token)) {
    for (std::size_t i = 0; i < call.keys.size(); ++i)
      fill_.add_key(own(call.keys[i], call.bytes), i == 0 ? origin : cache::Origin::seen);
    allow_joining();
  }

 private:
  void finish(std::string_view frame) override {
    const bool is_whole =
        kind_ != command::Kind::scan_page ||
        resp::text_of(frame.substr(resp::Reader(frame).next().bytes.size())) == "0";
    if (!is_whole || !can_cache_kind(lane_, flags_)) fill_.limit_life(0);
    // The reply alone would not tell a missing key from a missing field.
    if (!variant_.empty() && fill_.is_absent(0) && !waiters_.empty())
      reads_.recorder().note(waiters_[0].reply.client(), fill_.name(0), insight::Event::absent);
    fill_.store_joint({command_, variant_, frame, sent});
    if (command::is_hand_off(flags_, frame))
      reads_.forwarder().coherence().note_hand_off(read_clock(), lane_.scope());
    answer(frame, shape_);
  }

  std::uint16_t command_;
  std::string_view variant_;
  command::Flags flags_;
  command::Kind kind_;

  resp::Shape shape_;
  std::shared_ptr<void> token_;
};

struct LowerTierTries {
  int count = 0;
};

}  // namespace

Reads::Reads(Forwarder& forwarder, Recorder& recorder, Figures& figures)
    : forwarder_(forwarder),
      recorder_(recorder),
      settings_(forwarder.settings()),
      topology_(forwarder.topology()),
      filters_(forwarder.filters()),
      coherence_(forwarder.coherence()),
      verifier_(forwarder, figures),
      toucher_(forwarder.identities(), topology_),
      kept_writes_(std::make_unique<KeptWrites>(forwarder)),
      counts_(settings_.rules),
      fills_declined_(figures, "fills_declined", "Misses that were not worth a fill."),
      refreshes_(figures, "refreshes", "Hot entries fetched anew before max_age."),
      shared_fetches_(figures, "shared_fetches", "Misses that joined another's fetch."),
      barrier_waits_(figures, "barrier_waits", "Waits for a PING before a hit.") {}

Reads::~Reads() = default;

bool Reads::send_and_keep(Client& client, const ChosenLane& chosen, const Call& call) {
  if (!kept_writes_->is_worth_keeping(client, chosen, call)) return false;
  if (kept_writes_->send_wrapped(client, chosen, call)) return true;
  forwarder_.forward(client, chosen, call);
  const std::string get = resp::command({"GET", call.keys[0]});
  const auto args = resp::split_request(get);
  Fetch::start(std::make_unique<ReadFetch>(*this, chosen.lane, chosen.target.slot,
                                           command::classify(args, get), cache::Origin::written),
               get);
  return true;
}

Step Reads::serve(Client& client, const ChosenLane& chosen, const Call& call) {
  if (call.options.stale > Duration::zero()) chosen.lane.note_stale_reader();
  const std::size_t unanswered = client.sequence().unanswered();
  const Step step = call.kind == command::Kind::mget ? serve_mget(client, chosen, call)
                                                     : serve_single(client, chosen, call);
  if (client.sequence().unanswered() > unanswered)
    forwarder_.forget_stale_copies(client, chosen.lane, call.keys);
  for (std::size_t i = 1;
       step == Step::done && call.kind != command::Kind::mget && i < call.keys.size(); ++i)
    recorder_.note(client, call.keys[i], insight::Event::extra_key);
  return step;
}

// The client may be woken for other reasons before the entry is back, so it tries several times.
bool Reads::awaits_lower_tier(Client& client, const cache::Key& key) {
  constexpr int most_tries = 8;
  LowerTier* tier = coherence_.lower_tier();
  const auto* tries = client.attempt().find<LowerTierTries>();
  if (tier == nullptr || (tries != nullptr && tries->count == most_tries) ||
      !tier->fetch(key, client.now(), client.task()))
    return false;
  ++client.attempt().get<LowerTierTries>().count;
  return true;
}

// The entry under the first key, if the other keys still vouch for it. They count as hit here,
// since they must stay in the cache for as long as it does.
cache::Entry* Reads::find_entry(Lookup& lookup, const ChosenLane& chosen, const Call& call,
                                const cache::Key& key) {
  for (std::size_t i = 1; i < std::min(call.keys.size(), most_keys); ++i) {
    cache::Entry* voucher = lookup.find(chosen.lane, chosen.target.slot,
                                        {key.scope, key.command, call.keys[i], key.variant});
    if (voucher == nullptr) return nullptr;
    if (call.keys[i] != key.name) coherence_.store().record_hit(*voucher);
  }
  if (call.kind != command::Kind::ttl) return lookup.find(chosen.lane, chosen.target.slot, key);

  // GET's entry has the key's deadline too.
  cache::Entry* entry = chosen.lane.is_unrestricted()
                            ? lookup.find(chosen.lane, chosen.target.slot,
                                          {key.scope, id_of_get(), key.name, {}, key.name_hash})
                            : nullptr;
  if (entry == nullptr || !entry->has_exact_expiry())
    entry = lookup.find(chosen.lane, chosen.target.slot, key);
  return entry != nullptr && entry->has_exact_expiry() ? entry : nullptr;
}

Step Reads::send_alone(Client& client, const Target& target, const Call& call) {
  const Step step = forwarder_.send_dedicated(client, call, target);
  if (step == Step::done) count_uncached(client, call.keys[0]);
  return step;
}

Step Reads::ask_redis(Client& client, const ChosenLane& chosen, const Call& call,
                      const cache::Key& key, Absence reason) {
  if (chosen.is_for_hits_only) return send_alone(client, chosen.target, call);
  bool cacheable = can_cache_kind(chosen.lane, call.flags) && call.keys.size() <= most_keys;
  bool being_written = false;
  auto level = Consistency::bounded;
  for (std::size_t i = 0; cacheable && i < call.keys.size(); ++i) {
    const config::Rule& rule = settings_.rules.match(call.keys[i]);
    cacheable = chosen.lane.caches(rule);
    level = std::max(level, rule.consistency);
    being_written = being_written ||
                    coherence_.is_being_written(i == 0 ? key.name_hash : hash_bytes(call.keys[i]));
  }
  const bool fills = cacheable && !being_written;
  Fetch* fetch =
      fills && !call.options.fresh ? find_fetch(client, chosen.lane, call, level) : nullptr;
  if (fetch == nullptr) {
    if (const auto step = forwarder_.check_before_sending(client, chosen.lane.connection(), call))
      return *step;
  }
  count_miss(client, key, settings_.rules.index_for(key.name),
             !cacheable      ? Absence::not_cacheable
             : being_written ? Absence::barrier
                             : reason);
  if (fetch == nullptr) {
    const auto origin = fills ? admit_fill(key) : std::nullopt;
    if (!origin) {
      forwarder_.forward(client, chosen, call);
      return Step::done;
    }
    fetch = &Fetch::start(
        std::make_unique<ReadFetch>(*this, chosen.lane, chosen.target.slot, call, *origin),
        call.bytes);
  }
  fetch->add_waiter(
      client, call,
      call.has(command::flag::hands_off) ? Order::bars_hits : chosen.order_of_reads());
  return Step::done;
}

Step Reads::serve_single(Client& client, const ChosenLane& chosen, const Call& call) {
  const cache::Key key = key_of(chosen.lane, call);
  if (call.options.fresh) return ask_redis(client, chosen, call, key, Absence::barrier);

  Lookup lookup(coherence_, topology_, client.now(), client.arrival());
  cache::Entry* entry = find_entry(lookup, chosen, call, key);
  if (entry == nullptr) {
    if (const auto step = serve_absent(client, chosen, call)) return *step;
    if (call.keys.size() == 1 && awaits_lower_tier(client, key)) return Step::wait;
    return ask_redis(client, chosen, call, key, lookup.miss());
  }
  if (!is_usable(client, lookup)) return ask_redis(client, chosen, call, key, Absence::barrier);
  const auto refresh_if_due = [&] {
    if (call.kind != command::Kind::ttl && is_due_for_refresh(coherence_, *entry, client.now()) &&
        begin_refresh(client, chosen, *entry))
      fill_in_background(chosen.lane, chosen.target.slot, call.bytes);
  };
  if (lookup.is_observed()) {
    return observe(client, chosen, call, [&] {
      refresh_if_due();
      return count_would_hit(client, *entry, &call);
    });
  }
  if (lookup.lagging_lane() != nullptr) return wait_for_barrier(client, lookup);
  if (const auto step = await_room(client, *entry, call)) {
    // Those who do not read may hold the room for long. Redis can keep this reply meanwhile.
    const bool goes_alone = client.is_idle() && client.stop_awaiting_memory();
    return goes_alone ? send_alone(client, chosen.target, call) : *step;
  }

  count_hit(client, *entry, &call, key.name_hash);
  refresh_if_due();
  write_hit(client, *entry, call);
  return Step::done;
}

std::optional<cache::Origin> Reads::admit_fill(const cache::Key& key, bool is_first) {
  const auto origin = coherence_.store().admission().admit(key, is_first);
  if (origin) return origin;
  ++fills_declined_;
  coherence_.curve().on_fill(key, std::nullopt,
                             recent_time() + settings_.rules.match(key.name).max_age);
  return std::nullopt;
}

bool Reads::begin_refresh(Client& client, const ChosenLane& chosen, cache::Entry& entry) {
  if (!forwarder_.takes_background_read(chosen.lane, client.now())) return false;
  entry.is_refreshing = true;
  ++refreshes_;
  return true;
}

void Reads::fill_in_background(upstream::Lane& lane, upstream::Slot slot, std::string_view request,
                               std::shared_ptr<void> token) {
  const auto args = resp::split_request(request);
  const Call call = command::classify(args, request);
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    if (coherence_.is_being_written(hash_bytes(call.keys[i]))) return;
  }
  Fetch::start(
      std::make_unique<ReadFetch>(*this, lane, slot, call, cache::Origin::seen, std::move(token)),
      request);
}

void Reads::fill_if_worthwhile(const ChosenLane& chosen, const Call& call) {
  const auto may_fill = [&](std::string_view key) {
    return chosen.lane.caches(settings_.rules.match(key)) &&
           !coherence_.is_being_written(hash_bytes(key));
  };
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    if (!may_fill(call.keys[i])) return;
  }
  if (call.keys.size() > most_keys || !can_cache_kind(chosen.lane, call.flags) ||
      is_fetching(chosen.lane, call.bytes))
    return;
  const auto origin = admit_fill(key_of(chosen.lane, call));
  if (origin)
    Fetch::start(std::make_unique<ReadFetch>(*this, chosen.lane, chosen.target.slot, call, *origin),
                 call.bytes);
}

bool Reads::is_fetching(const upstream::Lane& lane, std::string_view request) {
  return Fetch::find(*this, lane, request, long_ago) != nullptr;
}

Step Reads::wait_for_barrier(Client& client, const Lookup& lookup) {
  if (client.last_step() != Step::wait_for_barrier) ++barrier_waits_;
  if (upstream::Node* owner = lookup.awaited_owner()) {
    owner->awaiting_slots.add(client.task());
    return Step::wait_for_barrier;
  }
  if (lookup.barrier() != long_ago) lookup.lagging_lane()->confirm(lookup.barrier(), client.task());
  if (upstream::SlotWatch* watch = lookup.lagging_watch()) {
    watch->confirm(lookup.slot_barrier(), client.task());
    client.wake_at(client.now() + watch->patience());
  }
  return Step::wait_for_barrier;
}

Fetch* Reads::find_fetch(Client& client, const upstream::Lane& lane, const Call& call,
                         Consistency level) {
  if (fetches_.empty() || must_queue_behind(client, level)) return nullptr;
  if (settings_.rules.most_cautious_mode() != config::Mode::serve) {
    for (std::size_t i = 0; i < call.keys.size(); ++i) {
      if (!settings_.rules.match(call.keys[i]).serves()) return nullptr;
    }
  }
  Fetch* fetch = Fetch::find(*this, lane, call.bytes,
                             barrier_for(coherence_, lane, level, client.now(), client.arrival()));
  if (fetch == nullptr && lane.connection().login().is_optional) {
    // The same read may be what holds the main lane up.
    const upstream::Lane& main =
        client.session().identity()->lane(lane.node(), client.session().database());
    fetch = Fetch::find(*this, main, call.bytes,
                        barrier_for(coherence_, main, level, client.now(), client.arrival()));
    if (fetch != main.connection().oldest_of_a_client()) fetch = nullptr;
  }
  if (fetch != nullptr) ++shared_fetches_;
  return fetch;
}

}  // namespace nearside::core
