// What a seed stands for: the servers, the settings, the clients and the faults.
#pragma once

#include <bitset>
#include <optional>
#include <span>
#include <vector>

#include "simulator/link.hpp"

namespace nearside::seeds {

class Client;
class Run;
using Strings = std::vector<std::string>;

enum class Topology : std::uint8_t { one_server, sentinel, cluster };

enum class Feature : std::uint8_t {
  bloom,
  disk_tier,
  snapshot,
  write_behind,
  codecs,
  ttl_rules,
  loader,
  split,  // upstream.cross_slot
  read_only_sidecar,
  tight_memory,
  output_limit,  // Redis's, for normal clients
  reaping,       // by Redis; without it, Redis announces an expiry only when the key is read
  count
};

struct Plan;

struct Habit {
  std::string_view name;
  void (*act)(Client& client);  // until the run ends
  bool is_greedy = false;       // it may be made to wait, or be closed, when memory is short
  std::optional<Feature> needs = {};
};

struct Fault {
  // Those of the servers happen one at a time, and so do those of each sidecar.
  enum class Place : std::uint8_t { link, sidecar, servers };
  struct Strike {
    Run& run;
    sim::Random& random;
    std::size_t sidecar;
  };

  std::string_view name;
  Place place;
  bool is_gentle;  // a client connected straight to Redis would at most be slowed
  bool (*suits)(const Plan& plan);
  bool (*strike)(const Strike& strike);  // it returns when all is mended; false if nothing happened
};

std::span<const Habit> all_habits();
std::span<const Fault> all_faults();
const Habit& habit_named(std::string_view name);
const Fault& fault_named(std::string_view name);

struct Plan {
  struct ClientPlan {
    std::size_t number;
    const Habit* habit;
    std::size_t sidecar;
  };
  struct FaultPlan {
    std::size_t number;
    const Fault* fault;
    Duration after;  // the clients' start
  };

  explicit Plan(std::uint64_t its_seed);

  bool has(Feature feature) const { return features[static_cast<std::size_t>(feature)]; }
  bool is_cluster() const { return topology == Topology::cluster; }
  std::string describe() const;

  std::uint64_t seed;
  Topology topology;
  bool has_replicas;
  bool is_gentle;  // all its faults are
  std::bitset<static_cast<std::size_t>(Feature::count)> features;
  sim::Weather to_redis;
  Duration detour{};  // on top of that latency, for every third of a sidecar's connections
  sim::Weather to_clients;
  std::size_t sidecars;
  std::string consistency;
  Duration max_staleness;
  Duration timeout;
  std::size_t memory_limit = 0;
  Duration length;
  std::vector<ClientPlan> clients;
  std::vector<FaultPlan> faults;

  // For tests of the simulator. The settings come after all others, and the function sees each link
  // between a sidecar and a server.
  Strings more_settings;
  std::function<void(sim::Link&)> sabotage;
};

// Each key has one of a few hash tags, so that a slot holds keys of all families.
inline constexpr std::size_t hash_tags = 5;
// The first is the likeliest, so that clients and faults often meet there.
inline std::size_t some_tag(sim::Random& random) {
  return random.one_in(2) ? 0 : random.below(hash_tags);
}
std::string key_of(std::string_view family, std::size_t tag, std::size_t number);

}  // namespace nearside::seeds
