#include "read_path.hpp"

#include "absent.hpp"
#include "fetch.hpp"
#include "nearside/command/table.hpp"
#include "nearside/proxy/background_fill.hpp"
#include "nearside/store/disk_tier.hpp"
#include "write_path.hpp"

namespace nearside::proxy {
namespace {

using cache::Absence;
using command::Call;
using config::Consistency;

// A read of several keys stores all its arguments under each of them.
constexpr std::size_t most_keys = 16;

// Redis does not announce that a hash field has expired until it reaps it.
bool lane_can_cache(const upstream::Lane& lane, command::Flags flags) {
  return lane.caches() &&
         ((flags & command::flag::hash) == 0 || !lane.connection().facts().expires_hash_fields);
}

class ReadFetch final : public Fetch {
 public:
  ReadFetch(Proxy& proxy, upstream::Lane& lane, upstream::Slot slot, const Call& call,
            cache::Origin origin, std::shared_ptr<void> token = {})
      : Fetch(proxy, lane, slot, call.bytes),
        command_(command::id_of(*call.spec)),
        variant_(own(variant_of(call), call.bytes)),
        flags_(call.flags),
        shape_(call.shape),
        token_(std::move(token)) {
    for (std::size_t i = 0; i < call.keys.size(); ++i)
      fill_.add_key(own(call.keys[i], call.bytes), i == 0 ? origin : cache::Origin::seen);
    allow_joining();
  }

 private:
  void finish(std::string_view frame) override {
    if (lane_can_cache(lane_, flags_) && lane_.tracked_last_read())
      fill_.store_joint({command_, variant_, frame, sent});
    answer(frame, shape_);
  }

  std::uint16_t command_;
  std::string_view variant_;
  command::Flags flags_;
  resp::Shape shape_;
  std::shared_ptr<void> token_;
};

// The entry under the first key, if the other keys still vouch for it. They count as hit here,
// since they must stay in the cache for as long as it does.
cache::Entry* find_entry(Lookup& lookup, cache::Store& store, const Way& way, const Call& call) {
  const cache::Key key{way.lane.scope(), command::id_of(*call.spec), call.keys[0],
                       variant_of(call)};
  for (std::size_t i = 1; i < std::min(call.keys.size(), most_keys); ++i) {
    cache::Entry* voucher =
        lookup.find(way.lane, way.target.slot, {key.scope, key.command, call.keys[i], key.variant});
    if (voucher == nullptr) return nullptr;
    if (call.keys[i] != key.name) store.record_hit(*voucher);
  }
  return lookup.find(way.lane, way.target.slot, key);
}

bool awaits_disk(Client& client, const cache::Key& key) {
  store::DiskTier* disk = client.proxy().disk.get();
  if (disk == nullptr) return false;
  // The client may be woken for other reasons before the entry is back.
  int& tries = client.attempt().disk_tries;
  if (tries == 8 || !disk->fetch(key, client.now(), client.task())) return false;
  ++tries;
  return true;
}

Step ask_redis(Client& client, const Way& way, const Call& call, const ReadOptions& options,
               Absence reason) {
  Proxy& proxy = client.proxy();
  bool cacheable = lane_can_cache(way.lane, call.flags) && call.keys.size() <= most_keys;
  bool being_written = false;
  auto level = Consistency::bounded;
  for (std::size_t i = 0; cacheable && i < call.keys.size(); ++i) {
    const config::Rule& rule = proxy.settings.rules.match(call.keys[i]);
    cacheable = rule.cache;
    level = std::max(level, rule.consistency);
    being_written = being_written || proxy.coherence.is_being_written(hash_bytes(call.keys[i]));
  }
  const bool fills = cacheable && !being_written;
  Fetch* fetch = fills && !options.fresh ? find_fetch(client, way.lane, call, level) : nullptr;
  if (fetch == nullptr) {
    if (const auto step = admit(client, way.lane.connection(), call, options)) return *step;
  }
  proxy.stats.count_miss(proxy.settings.rules.index_for(call.keys[0]),
                         !cacheable      ? Absence::not_cacheable
                         : being_written ? Absence::barrier
                                         : reason);
  if (fetch == nullptr) {
    const auto origin = fills ? admit_fill(proxy, {way.lane.scope(), command::id_of(*call.spec),
                                                   call.keys[0], variant_of(call)})
                              : std::nullopt;
    if (!origin) {
      forward(client, way, call, options);
      return Step::done;
    }
    fetch = &Fetch::start(
        std::make_unique<ReadFetch>(proxy, way.lane, way.target.slot, call, *origin), call.bytes);
  }
  fetch->add_waiter(client, way.order_of_reads(), options);
  return Step::done;
}

}  // namespace

Step serve_read(Client& client, const Way& way, const Call& call, const ReadOptions& options) {
  if (call.kind == command::Kind::mget) return serve_mget(client, way, call, options);
  if (options.fresh) return ask_redis(client, way, call, options, Absence::barrier);

  Proxy& proxy = client.proxy();
  cache::Store& store = proxy.coherence.store();
  Lookup lookup(proxy, client.now(), client.arrival());
  cache::Entry* entry = find_entry(lookup, store, way, call);
  if (entry == nullptr) {
    if (serve_absent(client, way, call)) return Step::done;
    if (call.keys.size() == 1 && awaits_disk(client, {way.lane.scope(), command::id_of(*call.spec),
                                                      call.keys[0], variant_of(call)})) {
      return Step::wait;
    }
    return ask_redis(client, way, call, options, lookup.miss());
  }
  if (!is_usable(client, lookup)) return ask_redis(client, way, call, options, Absence::barrier);
  if (lookup.lagging_lane() != nullptr) return wait_for_barrier(client, lookup);

  count_hit(proxy, *entry);
  if (is_due_for_refresh(proxy, *entry, client.now()) && begin_refresh(client, way, *entry)) {
    fill_in_background(proxy, way.lane, way.target.slot, call.bytes);
  }
  client.write_reply(entry->value(), call.shape);
  return Step::done;
}

std::optional<cache::Origin> admit_fill(Proxy& proxy, const cache::Key& key, bool is_first) {
  const auto origin = proxy.coherence.store().admission().admit(key, is_first);
  if (!origin) ++proxy.stats.fills_declined;
  return origin;
}

// It yields to clients' own commands.
bool begin_refresh(Client& client, const Way& way, cache::Entry& entry) {
  Proxy& proxy = client.proxy();
  if (way.lane.connection().is_congested() || !way.lane.node().is_available() ||
      (proxy.rate_limit.is_on() && !proxy.rate_limit.take_turn(client.now(), Duration::zero()))) {
    return false;
  }
  entry.is_refreshing = true;
  ++proxy.stats.refreshes;
  return true;
}

void fill_in_background(Proxy& proxy, upstream::Lane& lane, upstream::Slot slot,
                        std::string_view request, std::shared_ptr<void> token) {
  const auto args = resp::split_request(request);
  const Call call = command::classify(args, request);
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    if (proxy.coherence.is_being_written(hash_bytes(call.keys[i]))) return;
  }
  Fetch::start(
      std::make_unique<ReadFetch>(proxy, lane, slot, call, cache::Origin::seen, std::move(token)),
      request);
}

Step wait_for_barrier(Client& client, const Lookup& lookup) {
  if (client.attempt().last != Step::wait_for_barrier) ++client.proxy().stats.barrier_waits;
  lookup.lagging_lane()->confirm(lookup.barrier(), client.task());
  return Step::wait_for_barrier;
}

Fetch* find_fetch(Client& client, const upstream::Lane& lane, const Call& call, Consistency level) {
  if (must_queue_behind(client, level)) return nullptr;
  Proxy& proxy = client.proxy();
  Fetch* fetch = Fetch::find(proxy, lane, call.bytes,
                             barrier_for(proxy, lane, level, client.now(), client.arrival()));
  if (fetch != nullptr) ++proxy.stats.shared_fetches;
  return fetch;
}

}  // namespace nearside::proxy
