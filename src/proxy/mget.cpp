// MGET keeps an entry for each key, and asks Redis only for those that it lacks.
//
// The cached values are looked up again when the reply comes. Invalidations and replies share one
// wire, so an entry that is still there then is what Redis held when it ran the MGET, and the whole
// is one moment's view. If one has gone, all keys are fetched in a second MGET.
#include <algorithm>

#include "fetch.hpp"
#include "nearside/command/table.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "read_path.hpp"
#include "write_path.hpp"

namespace nearside::proxy {
namespace {

using config::Consistency;

// GET's entries serve MGET too, unless Redis might allow the user only one of the two.
std::uint16_t entry_command(const upstream::Lane& lane) {
  static const std::uint16_t get = command::id_of(*command::find_spec("get"));
  static const std::uint16_t mget = command::id_of(*command::find_spec("mget"));
  return lane.is_unrestricted() ? get : mget;
}

cache::Entry* find_value(Proxy& proxy, const upstream::Lane& lane, std::string_view name,
                         Time now) {
  return proxy.coherence.store().find({lane.scope(), entry_command(lane), name, {}}, now);
}

class MgetFetch final : public Fetch {
 public:
  // `cached` says for each key whether to leave it out.
  MgetFetch(Proxy& proxy, upstream::Lane& lane, std::string_view request,
            const std::vector<bool>& cached)
      : Fetch(proxy, lane, request), args_(resp::split_request(request_)) {
    std::vector<std::string_view> asked{args_[0]};
    for (std::size_t i = 0; i < cached.size(); ++i) {
      const std::string_view name = args_[i + 1];
      if (cached[i]) {
        sources_.push_back(Source::cache);
        continue;
      }
      asked.push_back(name);
      const bool fills = proxy.settings.rules.match(name).cache &&
                         !proxy.coherence.is_being_written(hash_bytes(name));
      if (fills) fill_.add_key(name);
      sources_.push_back(fills ? Source::redis_and_fill : Source::redis);
    }
    is_partial_ = asked.size() < args_.size();
    command_ = resp::command(asked);
  }

  static MgetFetch& start(std::unique_ptr<MgetFetch> fetch) {
    MgetFetch& started = *fetch;
    Fetch::start(std::move(fetch), started.command_);
    return started;
  }

  void share() {
    if (std::ranges::count(sources_, Source::redis) == 0) allow_joining();
  }

  void add_waiter(Client& client) override {
    waiters_.emplace_back(client, is_partial_ ? Order::bars_writes : Order::free);
  }

 private:
  enum class Source : std::uint8_t { cache, redis, redis_and_fill };

  void finish(std::string_view frame) override {
    if (!frame.starts_with('*')) {
      answer(frame, resp::Shape::plain);
      return;
    }
    // Before filling, which could evict the cached values.
    Buffer whole;
    const bool complete = !is_partial_ || merge(frame, whole);
    if (lane_.caches()) fill(frame);
    if (complete) {
      answer(is_partial_ ? whole.view() : frame, resp::Shape::plain);
      return;
    }
    MgetFetch& again = start(
        std::make_unique<MgetFetch>(proxy_, lane_, request_, std::vector<bool>(sources_.size())));
    for (Reply& waiter : waiters_) again.waiters_.push_back(std::move(waiter));
  }

  bool merge(std::string_view frame, Buffer& out) {
    const Time now = read_clock();
    resp::Reader fetched(frame);
    fetched.next();
    resp::write_array(out, sources_.size());
    for (std::size_t i = 0; i < sources_.size(); ++i) {
      if (sources_[i] != Source::cache) {
        out.append(fetched.next_value());
      } else if (const cache::Entry* entry = find_value(proxy_, lane_, args_[i + 1], now)) {
        out.append(entry->value());
      } else {
        return false;
      }
    }
    return true;
  }

  void fill(std::string_view frame) {
    resp::Reader fetched(frame);
    fetched.next();
    std::size_t index = 0;
    for (const Source source : sources_) {
      if (source == Source::cache) continue;
      const std::string_view value = fetched.next_value();
      if (source == Source::redis) continue;
      // MGET also gives a null for a key of another type, where GET gives an error.
      if (!resp::is_null(value) || fill_.is_absent(index)) {
        fill_.store(index, {entry_command(lane_), {}, value, sent});
      }
      ++index;
    }
  }

  std::vector<std::string_view> args_;
  std::vector<Source> sources_;
  std::string command_;
  bool is_partial_ = false;
};

void count_miss(Proxy& proxy, std::string_view name) {
  const std::uint64_t hash = hash_bytes(name);
  if (!proxy.settings.rules.match(name).cache) {
    proxy.stats.count_miss(cache::Absence::not_cacheable);
  } else if (proxy.coherence.is_being_written(hash)) {
    ++proxy.stats.barrier_misses;
  } else {
    proxy.stats.count_miss(proxy.coherence.store().departures().reason_for(hash));
  }
}

Step ask_redis(Client& client, upstream::Lane& lane, const command::Call& call,
               const std::vector<cache::Entry*>& entries) {
  if (wait_if_congested(client, lane.connection())) return Step::wait;
  Proxy& proxy = client.proxy();
  if (!lane.caches()) {
    for (std::size_t i = 0; i < entries.size(); ++i)
      proxy.stats.count_miss(cache::Absence::not_cacheable);
    forward(client, lane, call);
    return Step::done;
  }
  auto level = Consistency::bounded;
  for (std::size_t i = 0; i < entries.size(); ++i) {
    level = std::max(level, proxy.settings.rules.match(call.keys[i]).consistency);
  }
  // A second MGET would run after reads that the client sent later, which `strict` does not allow.
  const bool whole = level == Consistency::strict || std::ranges::count(entries, nullptr) == 0;
  std::vector<bool> cached(entries.size());
  for (std::size_t i = 0; i < entries.size(); ++i) {
    if (entries[i] == nullptr) {
      count_miss(proxy, call.keys[i]);
    } else if (whole) {
      ++proxy.stats.barrier_misses;
    } else {
      cached[i] = true;
      ++proxy.stats.hits;
      proxy.coherence.store().record_hit(*entries[i]);
    }
  }
  if (join_fetch(client, lane, call, level)) return Step::done;
  MgetFetch& fetch = MgetFetch::start(std::make_unique<MgetFetch>(proxy, lane, call.bytes, cached));
  fetch.share();
  fetch.add_waiter(client);
  return Step::done;
}

}  // namespace

Step serve_mget(Client& client, upstream::Lane& lane, const command::Call& call) {
  Proxy& proxy = client.proxy();
  std::vector<cache::Entry*>& entries = proxy.found;
  entries.clear();
  auto level = Consistency::bounded;
  bool has_all = true;
  std::size_t bytes = 0;
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    cache::Entry* entry = find_value(proxy, lane, call.keys[i], client.now());
    entries.push_back(entry);
    has_all = has_all && entry != nullptr;
    if (entry == nullptr) continue;
    level = std::max(level, entry->consistency);
    bytes += entry->value().size();
  }
  // One large value, named many times, must not make the cache build a reply of any size.
  if (bytes > std::max(proxy.settings.limits.reply_backlog, proxy.settings.cache.max_entry_size)) {
    std::ranges::fill(entries, nullptr);
    has_all = false;
  }
  if (!has_all || must_queue_behind(client, level)) return ask_redis(client, lane, call, entries);

  const Time barrier = barrier_for(client, lane, level);
  if (lane.connection().confirmed() < barrier) return wait_for_barrier(client, lane, barrier);
  Buffer& out = client.out();
  resp::write_array(out, entries.size());
  for (cache::Entry* entry : entries) {
    proxy.coherence.store().record_hit(*entry);
    resp::write_reply(out, entry->value(), resp::Shape::plain, client.session().protocol);
  }
  proxy.stats.hits += entries.size();
  return Step::done;
}

}  // namespace nearside::proxy
