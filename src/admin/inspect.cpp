#include "inspect.hpp"

#include "fields.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/writer.hpp"
#include "nearside/store/disk_tier.hpp"
#include "walks.hpp"

namespace nearside::admin {
namespace {

std::int64_t milliseconds(Duration duration) {
  return std::chrono::floor<std::chrono::milliseconds>(duration).count();
}

// The record of departures is shared by all users, so only one who may read every key sees it.
std::string why_not_cached(core::Proxy& proxy, core::Client& client, std::string_view key,
                           const config::Rule& rule) {
  const upstream::Topology& topology = proxy.topology();
  if (!rule.cache) return "its rule has cache: false";
  if (rule.is_off()) return "the mode is off";
  if (!topology.is_ready()) return "Redis is not connected";
  const upstream::Lane& lane = client.session().identity()->lane(
      topology.primary(topology.slot_for(key)), client.session().database());
  if (!lane.caches(rule)) return lane.uncached_reason();
  if (!lane.connection().is_open()) return "Redis is not connected";
  if (!lane.sees_all_keys()) return "not read, or no longer cached";
  switch (proxy.coherence().store().departures().reason_for(hash_bytes(key))) {
    case cache::Absence::invalidated: return "invalidated";
    case cache::Absence::expired: return "expired";
    case cache::Absence::evicted: return "evicted";
    case cache::Absence::not_cacheable:
      return "its reply is over cache.max_entry_size, or a nil that its rule does not keep";
    case cache::Absence::cold:
    case cache::Absence::barrier: break;
  }
  return "not read lately";
}

}  // namespace

void write_inspection(core::Proxy& proxy, core::Client& client, std::string_view key, Buffer& out) {
  const Time now = read_clock();
  const config::Rule& rule = proxy.settings().rules.match(key);
  std::vector<const cache::Entry*> entries;
  bool has_stale = false;
  for (const upstream::Lane* lane :
       client.session().identity()->lanes(client.session().database())) {
    for (const cache::Entry* entry :
         proxy.coherence().store().entries_for(key, lane->scope(), now)) {
      if (is_live(proxy, *lane, *entry, now)) {
        entries.push_back(entry);
      } else {
        has_stale = true;
      }
    }
  }

  const core::LowerTier* disk = proxy.coherence().lower_tier();
  const bool is_on_disk =
      disk != nullptr && std::ranges::any_of(scopes_of(client), [&](cache::Scope scope) {
        return disk->has(key, scope);
      });
  std::vector<Field> fields{{"tier", !entries.empty() ? "memory" : is_on_disk ? "disk" : "none"}};
  if (entries.empty()) {
    fields.emplace_back("reason", has_stale
                                      ? "too old, or no longer tracked; it can only be served stale"
                                      : why_not_cached(proxy, client, key, rule));
  } else {
    std::int64_t size = 0;
    std::int64_t hits = 0;
    Time filled = never;
    Time expires = never;
    for (const cache::Entry* entry : entries) {
      size += static_cast<std::int64_t>(cache::Arena::cost(entry->size()));
      hits += entry->hits;
      filled = std::min(filled, entry->filled);
      expires = std::min({expires, entry->expires(), proxy.coherence().too_old(*entry)});
    }
    fields.insert(fields.end(), {{"entries", std::ssize(entries)},
                                 {"size", size},
                                 {"age_ms", milliseconds(now - filled)},
                                 {"expires_in_ms", milliseconds(expires - now)},
                                 {"hits", hits}});
  }
  fields.emplace_back("rule", rule.prefix);
  fields.emplace_back("consistency", std::string(config::name_of(rule.consistency)));
  if (!rule.serves()) fields.emplace_back("mode", std::string(config::name_of(rule.mode_in_force)));

  write_fields(out, client, fields);
}

}  // namespace nearside::admin
