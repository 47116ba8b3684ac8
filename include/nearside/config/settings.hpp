// Every setting, typed, with its default. docs/settings.md says what each one does.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "nearside/base/log.hpp"
#include "nearside/config/broker_url.hpp"
#include "nearside/config/http_url.hpp"
#include "nearside/config/rules.hpp"
#include "nearside/config/upstream_url.hpp"

namespace nearside::config {

enum class Policy : std::uint8_t { automatic, fifo, lru, lfu, arc, s3fifo, tinylfu };

struct PoolSettings {
  std::size_t min = 0;
  std::size_t max = 0;  // 0: no limit of its own
  Duration acquire_timeout = std::chrono::seconds(5);
};

struct TlsSettings {
  std::string ca_file;
  std::string cert_file;
  std::string key_file;
  std::string server_name;  // upstream only

  bool operator==(const TlsSettings&) const = default;
};

struct BreakerSettings {
  std::size_t failures = 5;
  Duration window = std::chrono::seconds(10);
  Duration max_cooldown = std::chrono::seconds(30);
  std::size_t probes = 3;
};

struct SentinelSettings {
  std::string user;
  std::string password;
};

// On a Cluster, for what spans slots and is not atomic in parts.
enum class CrossSlot : std::uint8_t { refuse, split };

struct UpstreamSettings {
  UpstreamUrl url;
  Duration connect_timeout = std::chrono::seconds(1);
  Duration timeout = std::chrono::seconds(5);
  Duration patience = std::chrono::seconds(60);
  bool is_patience_set = false;  // otherwise, setting the timeout sets it too
  PoolSettings pool;
  bool read_only = false;
  CrossSlot cross_slot = CrossSlot::refuse;
  TlsSettings tls;
  BreakerSettings breaker;
  SentinelSettings sentinel;
};

struct CacheSettings {
  bool is_max_memory_set = false;  // if not, limits.memory decides it
  std::size_t max_memory = 64 << 20;
  std::size_t max_entries = 0;
  std::size_t max_entry_size = 1 << 20;
  Policy policy = Policy::automatic;
  Duration max_staleness = std::chrono::seconds(1);
  Mode mode = Mode::serve;
  double verify = 0;
};

struct Limits {
  std::size_t memory = 0;
  std::size_t clients = 10'000;
  std::size_t request_size = 512 << 20;
  std::size_t reply_backlog = 64 << 20;
  Duration stall_timeout = std::chrono::seconds(5);
  Duration idle_timeout{};
  std::size_t upstream_rate = 0;
};

struct RegionSettings {
  std::string name;
  BrokerUrl broker;
  std::string topic = "nearside-invalidations";
  Duration timeout = std::chrono::seconds(2);
  TlsSettings tls;
  std::string nats_credentials;  // a file's path
  std::string kafka_mechanism = "PLAIN";

  bool is_on() const { return broker.kind != BrokerUrl::Kind::none; }
  bool operator==(const RegionSettings&) const = default;
};

struct DiskSettings {
  std::string directory;
  std::size_t max_size = 512 << 20;

  bool operator==(const DiskSettings&) const = default;
};

struct SnapshotSettings {
  std::string file;
  Duration max_age = std::chrono::hours(2);

  bool operator==(const SnapshotSettings&) const = default;
};

struct WriteBehindSettings {
  std::string directory;
  std::size_t batch = 100;
  Duration interval = std::chrono::milliseconds(100);
  std::size_t max_size = 256 << 20;

  bool operator==(const WriteBehindSettings&) const = default;
};

// Raw bytes.
struct EncryptionSettings {
  std::string key;
  std::vector<std::string> previous_keys;

  std::vector<std::string> all() const {
    std::vector<std::string> keys = previous_keys;
    if (!key.empty()) keys.insert(keys.begin(), key);
    return keys;
  }
};

struct AdminSettings {
  std::optional<Address> address = Address{"127.0.0.1", 9380};
  bool is_default = true;  // no file, variable or flag has set it
};

struct TelemetrySettings {
  std::map<std::string, std::string> labels;
  std::optional<Address> statsd;
  std::optional<HttpUrl> otlp;
  double sample = 0.01;
  Duration slow = std::chrono::milliseconds(10);

  bool operator==(const TelemetrySettings&) const = default;
};

struct Settings {
  std::vector<Address> listen{{"127.0.0.1", 6380}};
  AdminSettings admin;
  std::string password;  // auth.password
  TlsSettings tls;
  UpstreamSettings upstream;
  CacheSettings cache;
  DiskSettings disk;
  SnapshotSettings snapshot;
  WriteBehindSettings write_behind;
  EncryptionSettings encryption;
  RegionSettings regions;
  Limits limits;
  TelemetrySettings telemetry;
  log::Level log_level = log::Level::info;
  log::Format log_format = log::Format::text;
  Duration shutdown_grace = std::chrono::seconds(10);
  Rules rules{};
  std::vector<std::string> secret_files;  // that some of these were read from
};

}  // namespace nearside::config
