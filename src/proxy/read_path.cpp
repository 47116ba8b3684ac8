#include "read_path.hpp"

#include "fetch.hpp"
#include "nearside/command/table.hpp"
#include "write_path.hpp"

namespace nearside::proxy {
namespace {

using cache::Absence;
using command::Call;
using config::Consistency;

// A read of several keys stores all its arguments under each of them.
constexpr std::size_t most_keys = 16;

// The encoded arguments that tell this read from others of the same command and key.
std::string_view variant_of(const Call& call) {
  const bool starts_with_only_key = call.keys.size() == 1 && call.spec->keys.count_at == 0;
  const std::string_view before = call.args[starts_with_only_key ? 1 : 0];
  return call.bytes.substr(static_cast<std::size_t>(before.data() - call.bytes.data()) +
                           before.size() + 2);
}

// Redis does not announce that a hash field has expired until it reaps it.
bool lane_can_cache(const upstream::Lane& lane, command::Flags flags) {
  return lane.caches() &&
         ((flags & command::flag::hash) == 0 || !lane.connection().facts().expires_hash_fields());
}

class ReadFetch final : public Fetch {
 public:
  ReadFetch(Proxy& proxy, upstream::Lane& lane, const Call& call)
      : Fetch(proxy, lane, call.bytes),
        command_(command::id_of(*call.spec)),
        variant_(own(variant_of(call), call.bytes)),
        flags_(call.flags),
        shape_(call.shape) {
    for (std::size_t i = 0; i < call.keys.size(); ++i) fill_.add_key(own(call.keys[i], call.bytes));
    allow_joining();
  }

 private:
  void finish(std::string_view frame) override {
    if (lane_can_cache(lane_, flags_)) fill_.store_joint({command_, variant_, frame, sent});
    answer(frame, shape_);
  }

  std::uint16_t command_;
  std::string_view variant_;
  command::Flags flags_;
  resp::Shape shape_;
};

// The entry under the first key, if the other keys still vouch for it. They count as hit here,
// since they must stay in the cache for as long as it does.
cache::Entry* find_entry(cache::Store& store, const Call& call, cache::Key& key, Time now) {
  for (std::size_t i = 1; i < std::min(call.keys.size(), most_keys); ++i) {
    const cache::Key other{key.scope, key.command, call.keys[i], key.variant};
    cache::Entry* voucher = store.find(other, now);
    if (voucher == nullptr) {
      key = other;
      return nullptr;
    }
    if (other.name != key.name) store.record_hit(*voucher);
  }
  return store.find(key, now);
}

// `missing` is the entry that the cache lacks, or null if it has one that this read may not use.
Step ask_redis(Client& client, upstream::Lane& lane, const Call& call, const cache::Key* missing) {
  if (wait_if_congested(client, lane.connection())) return Step::wait;
  Proxy& proxy = client.proxy();
  bool cacheable = lane_can_cache(lane, call.flags) && call.keys.size() <= most_keys;
  bool being_written = false;
  auto level = Consistency::bounded;
  for (std::size_t i = 0; cacheable && i < call.keys.size(); ++i) {
    const config::Rule& rule = proxy.settings.rules.match(call.keys[i]);
    cacheable = rule.cache;
    level = std::max(level, rule.consistency);
    being_written = being_written || proxy.coherence.is_being_written(hash_bytes(call.keys[i]));
  }
  if (!cacheable) {
    proxy.stats.count_miss(Absence::not_cacheable);
  } else if (being_written || missing == nullptr) {
    ++proxy.stats.barrier_misses;
  } else {
    proxy.stats.count_miss(proxy.coherence.store().departures().reason_for(missing->name_hash));
  }

  if (!cacheable || being_written) {
    forward(client, lane, call);
  } else if (missing == nullptr || !join_fetch(client, lane, call, level)) {
    Fetch::start(std::make_unique<ReadFetch>(proxy, lane, call), call.bytes).add_waiter(client);
  }
  return Step::done;
}

}  // namespace

Step serve_read(Client& client, upstream::Lane& lane, const Call& call, bool skip_cache) {
  if (call.kind == command::Kind::mget) return serve_mget(client, lane, call);
  if (skip_cache) return ask_redis(client, lane, call, nullptr);

  Proxy& proxy = client.proxy();
  cache::Store& store = proxy.coherence.store();
  cache::Key key{lane.scope(), command::id_of(*call.spec), call.keys[0], variant_of(call)};
  cache::Entry* entry = find_entry(store, call, key, client.now());
  if (entry == nullptr) return ask_redis(client, lane, call, &key);
  if (must_queue_behind(client, entry->consistency)) return ask_redis(client, lane, call, nullptr);

  const Time barrier = barrier_for(client, lane, entry->consistency);
  if (lane.connection().confirmed() < barrier) return wait_for_barrier(client, lane, barrier);
  ++proxy.stats.hits;
  store.record_hit(*entry);
  resp::write_reply(client.out(), entry->value(), call.shape, client.session().protocol);
  return Step::done;
}

Step wait_for_barrier(Client& client, upstream::Lane& lane, Time barrier) {
  if (!client.was_waiting_for(Step::wait_for_barrier)) ++client.proxy().stats.barrier_waits;
  lane.confirm(barrier, client.task());
  return Step::wait_for_barrier;
}

bool join_fetch(Client& client, const upstream::Lane& lane, const Call& call, Consistency level) {
  if (must_queue_behind(client, level)) return false;
  Fetch* fetch = Fetch::find(client.proxy(), lane, call.bytes, barrier_for(client, lane, level));
  if (fetch == nullptr) return false;
  ++client.proxy().stats.shared_fetches;
  fetch->add_waiter(client);
  return true;
}

}  // namespace nearside::proxy
