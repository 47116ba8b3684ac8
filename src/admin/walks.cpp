#include "walks.hpp"

#include <absl/container/btree_set.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/writer.hpp"
#include "nearside/store/disk_tier.hpp"

namespace nearside::admin {
namespace {

using command::Call;
using core::Client;
using core::Step;

using Selects = std::function<bool(std::string_view key)>;

// A key counts once, however many entries it has. Hashes stand in for names, to save memory.
core::Slice evict_job(core::Proxy& proxy, Client& client, Selects selects) {
  return [&proxy, &client, selects = std::move(selects), cursor = std::size_t{0},
          keys = absl::btree_set<std::uint64_t>()](Buffer& out) mutable {
    const auto scopes = scopes_of(client);
    const auto doomed = [&](const cache::Entry& entry) {
      if (!scopes.contains(entry.scope()) || !selects(entry.name())) return false;
      keys.insert(hash_bytes(entry.name()));
      return true;
    };
    cursor = proxy.coherence().store().walk(cursor, read_clock(), doomed, cache::Absence::evicted);
    // The disk tier's index has no names.
    core::LowerTier* disk = proxy.coherence().lower_tier();
    for (const cache::Scope scope : scopes) {
      if (cursor == 0 && disk != nullptr) disk->clear(scope);
    }
    if (cursor == 0) resp::write_integer(out, std::ssize(keys));
    return cursor == 0;
  };
}

}  // namespace

std::set<cache::Scope> scopes_of(const Client& client) {
  std::set<cache::Scope> scopes;
  for (const upstream::Lane* lane : client.session().identity()->lanes(client.session().database()))
    scopes.insert(lane->scope());
  if (const auto local = client.session().identity()->find_local_scope(client.session().database()))
    scopes.insert(*local);
  return scopes;
}

bool is_live(core::Proxy& proxy, const upstream::Lane& lane, const cache::Entry& entry, Time now) {
  return now < proxy.coherence().too_old(entry) && entry.filled >= lane.tracking_since() &&
         !proxy.topology().moved_since(proxy.topology().slot_for(entry.name()), entry.filled);
}

Step run_evict(core::Proxy& proxy, Client& client, const Call& call) {
  const std::vector<std::string> texts(call.args.begin() + 2, call.args.end());
  if (is_word(call.args[1], "key")) {
    return proxy.router().answer_locally(client, call, [&proxy, &client, texts](Buffer& out) {
      cache::Store& store = proxy.coherence().store();
      const auto scopes = scopes_of(client);
      for (const std::string& key : texts) {
        if (core::LowerTier* disk = proxy.coherence().lower_tier()) disk->erase(hash_bytes(key));
      }
      resp::write_integer(out, std::ranges::count_if(texts, [&](const std::string& key) {
                            return std::ranges::count_if(scopes, [&](cache::Scope scope) {
                                     return store.erase_key(key, hash_bytes(key), scope,
                                                            cache::Absence::evicted);
                                   }) > 0;
                          }));
    });
  }
  const bool by_prefix = is_word(call.args[1], "prefix");
  if (!by_prefix && !is_word(call.args[1], "pattern"))
    return proxy.router().refuse(client, call, "ERR syntax error: expected KEY, PREFIX or PATTERN");
  return proxy.router().answer_in_slices(
      client, call, evict_job(proxy, client, [by_prefix, texts](std::string_view key) {
        return std::ranges::any_of(texts, [&](const std::string& text) {
          return by_prefix ? key.starts_with(text) : glob_matches(text, key);
        });
      }));
}

Step run_keys(core::Proxy& proxy, Client& client, const Call& call) {
  constexpr std::int64_t most_keys = 10'000;
  const auto limit = call.args.size() == 2 ? 100 : parse_integer(call.args[2]).value_or(-1);
  if (call.args.size() > 3 || limit < 0)
    return proxy.router().refuse(client, call, "ERR syntax error: expected a pattern and a count");
  const auto job = [&proxy, &client, pattern = std::string(call.args[1]),
                    limit = std::min(limit, most_keys), cursor = std::size_t{0},
                    keys = std::set<std::string>()](Buffer& out) mutable {
    const Time now = read_clock();
    const auto lanes = client.session().identity()->lanes(client.session().database());
    const auto note = [&](const cache::Entry& entry) {
      const auto lane = std::ranges::find(lanes, entry.scope(), &upstream::Lane::scope);
      if (lane != lanes.end() && std::ssize(keys) < limit && glob_matches(pattern, entry.name()) &&
          is_live(proxy, **lane, entry, now)) {
        keys.emplace(entry.name());
      }
      return false;
    };
    cursor = proxy.coherence().store().walk(cursor, now, note, cache::Absence::cold);
    if (cursor != 0 && std::ssize(keys) < limit) return false;
    resp::write_array(out, keys.size());
    for (const std::string& key : keys) resp::write_bulk(out, key);
    return true;
  };
  return proxy.router().answer_in_slices(client, call, job);
}

}  // namespace nearside::admin
