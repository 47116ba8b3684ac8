#include "checks.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/config/memory_shares.hpp"
#include "nearside/config/units.hpp"

namespace nearside::config {
namespace {

void check_tls(const TlsSettings& tls, std::string_view section) {
  if (tls.cert_file.empty() != tls.key_file.empty()) {
    throw Error(fmt::format("{0}.cert_file and {0}.key_file go together", section));
  }
}

void check_regions(const Settings& settings) {
  const RegionSettings& regions = settings.regions;
  const BrokerUrl& url = regions.broker;
  if (!regions.is_on() && regions != RegionSettings())
    throw Error("the settings under regions need regions.broker");
  if (!regions.is_on()) return;
  if (regions.name.empty()) throw Error("regions.broker needs regions.name");
  if (regions.topic.empty()) throw Error("regions.topic is empty");
  if (settings.upstream.read_only)
    throw Error("regions.broker cannot apply invalidations, since upstream.read_only is set");
  check_tls(regions.tls, "regions.tls");
  if (!url.tls && regions.tls != TlsSettings())
    throw Error("regions.tls is set, but regions.broker is not rediss, nats+tls or kafka+tls");
  if (!regions.nats_credentials.empty() && (url.kind != BrokerUrl::Kind::nats || url.credentials))
    throw Error("regions.nats.credentials needs a NATS broker whose URL has no login");
  if (regions.kafka_mechanism != RegionSettings().kafka_mechanism &&
      (url.kind != BrokerUrl::Kind::kafka || !url.credentials)) {
    throw Error("regions.kafka.mechanism needs a Kafka broker whose URL has a login");
  }
}

void check_storage(const Settings& settings) {
  if (settings.limits.memory != 0 && settings.limits.memory < MemoryShares::least_limit)
    throw Error("limits.memory must be 0, or at least " + format_size(MemoryShares::least_limit));
  if (settings.disk.directory.empty() && settings.disk != DiskSettings())
    throw Error("disk.max_size needs disk.directory");
  if (settings.snapshot.file.empty() && settings.snapshot != SnapshotSettings())
    throw Error("snapshot.max_age needs snapshot.file");
  if (settings.write_behind.directory.empty() && settings.write_behind != WriteBehindSettings())
    throw Error("the settings under write_behind need write_behind.directory");
  if (!settings.write_behind.directory.empty() && settings.upstream.read_only)
    throw Error("write_behind cannot work, since upstream.read_only is set");
  if (settings.encryption.key.empty() && !settings.encryption.previous_keys.empty())
    throw Error("encryption.previous_keys needs encryption.key");
}

void check_policies(const Rule& rule, const Settings& settings) {
  const auto fail = [&](std::string_view why) {
    throw Error(fmt::format("the rule for '{}': {}", printable(rule.prefix), why));
  };
  if (rule.adaptive_ttl && rule.adaptive_ttl->min > rule.adaptive_ttl->max)
    fail("adaptive_ttl's min is above its max");
  if (rule.loader && rule.loader->url.target.find("{key}") == std::string::npos)
    fail("loader needs a url with {key} in its path or query");
  if (rule.loader && !rule.loader->url.tls && !rule.loader->ca_file.empty())
    fail("loader has a ca_file, but its url is not https");
  if (rule.encrypt && settings.encryption.key.empty()) fail("encrypt needs encryption.key");
  if (rule.durability != Durability::immediate && settings.write_behind.directory.empty())
    fail("its durability needs write_behind.directory");
  if (rule.durability != Durability::immediate && rule.fallback)
    fail("writes under fallback_prefix cannot be deferred");
  if (settings.upstream.read_only && (rule.loader || rule.sliding_ttl > Duration::zero()))
    fail("loader and sliding_ttl write, and upstream.read_only is set");
}

// A setting that could have no effect is an error.
void check_combinations(const Settings& settings) {
  const UpstreamSettings& upstream = settings.upstream;
  if (upstream.pool.max != 0 && upstream.pool.min > upstream.pool.max)
    throw Error("upstream.pool.min is greater than upstream.pool.max");
  check_tls(settings.tls, "tls");
  check_tls(upstream.tls, "upstream.tls");
  if (!settings.tls.ca_file.empty() && settings.tls.cert_file.empty())
    throw Error("tls.ca_file needs tls.cert_file and tls.key_file");
  if (!settings.tls.cert_file.empty() && std::ranges::all_of(settings.listen, &Address::is_unix)) {
    throw Error("tls is set, but listen has no TCP address");
  }
  if (!upstream.url.tls && upstream.tls != TlsSettings())
    throw Error("upstream.tls is set, but upstream.url does not start with rediss");
  if (upstream.sentinel.password.empty() && !upstream.sentinel.user.empty())
    throw Error("upstream.sentinel.user needs upstream.sentinel.password");
  if (upstream.url.sentinel_name.empty() && !upstream.sentinel.password.empty()) {
    throw Error("upstream.sentinel is set, but upstream.url does not start with redis+sentinel");
  }
  if (!settings.telemetry.otlp && settings.telemetry.sample != TelemetrySettings().sample)
    throw Error("telemetry.sample needs telemetry.otlp");
  if (settings.rules.all().size() > UINT16_MAX) throw Error("there are more than 65535 rules");
  std::size_t shared = 0;
  for (const Rule& rule : settings.rules.all()) {
    check_policies(rule, settings);
    if (rule.share.prefix == rule.prefix)
      shared += std::min(rule.share.max_memory, settings.cache.max_memory + 1);
    if (shared > settings.cache.max_memory)
      throw Error("the rules' max_memory add up to more than cache.max_memory");
    if (rule.read_from != ReadFrom::primary && rule.consistency == Consistency::strict) {
      throw Error(fmt::format("the rule for '{}' reads from replicas, which cannot be strict",
                              printable(rule.prefix)));
    }
  }
}

std::vector<std::string> check_exposure(const Settings& settings) {
  std::vector<std::string> warnings;
  const UpstreamUrl& url = settings.upstream.url;
  for (const Address& address : settings.listen) {
    const std::string name = printable(address.to_string());
    if (!url.embedded && std::ranges::count(url.addresses, address) > 0) {
      throw Error(fmt::format("upstream.url names {}, where Nearside itself listens", name));
    }
    if (address.is_local() || !settings.password.empty() || !settings.tls.ca_file.empty()) continue;
    if (url.credentials) {
      throw Error(fmt::format(
          "listening on {} would lend the login in upstream.url to anyone who can reach it; set "
          "auth.password or tls.ca_file, or leave the login out so that clients bring their own",
          name));
    }
    if (url.embedded || url.addresses[0].is_local()) {
      warnings.push_back(fmt::format(
          "{} opens a local Redis to other machines, and auth.password is not set", name));
    }
  }
  return warnings;
}

}  // namespace

std::vector<std::string> check_settings(const Settings& settings) {
  check_combinations(settings);
  check_regions(settings);
  check_storage(settings);
  std::vector<std::string> warnings = check_exposure(settings);
  if (settings.limits.memory != 0)
    std::ranges::move(find_misfits(settings, {settings.limits.memory}, "limits.memory"),
                      std::back_inserter(warnings));
  return warnings;
}

std::vector<std::string> find_misfits(const Settings& settings, MemoryShares shares,
                                      std::string_view source) {
  std::vector<std::string> warnings;
  const auto warn = [&](std::string_view setting, const std::string& asked,
                        const std::string& room) {
    warnings.push_back(fmt::format("{} is {}, but {} of {} MiB leaves room for about {}", setting,
                                   asked, source, shares.limit >> 20, room));
  };
  const auto check_size = [&](std::string_view setting, std::size_t asked, std::size_t room) {
    if (asked > room) warn(setting, format_size(asked), fmt::format("{}MiB", room >> 20));
  };
  check_size("cache.max_memory", settings.cache.max_memory, shares.cache());
  check_size("cache.max_entry_size", settings.cache.max_entry_size, shares.largest_whole());
  const std::size_t clients = shares.limit / 2 / MemoryShares::per_client;
  if (settings.limits.clients > clients)
    warn("limits.clients", std::to_string(settings.limits.clients), std::to_string(clients));
  return warnings;
}

}  // namespace nearside::config
