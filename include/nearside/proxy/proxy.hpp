// The parts that all clients share, wired together. One thread owns all of it.
#pragma once

#include "nearside/cache/hot_keys.hpp"
#include "nearside/command/call.hpp"
#include "nearside/proxy/added_commands.hpp"
#include "nearside/proxy/client.hpp"
#include "nearside/proxy/clients.hpp"
#include "nearside/proxy/coherence.hpp"
#include "nearside/proxy/held_replies.hpp"
#include "nearside/proxy/housekeeper.hpp"
#include "nearside/proxy/key_watch.hpp"
#include "nearside/proxy/stats.hpp"
#include "nearside/proxy/tracer.hpp"
#include "nearside/proxy/ttl_policy.hpp"
#include "nearside/proxy/values.hpp"
#include "nearside/upstream/filters.hpp"
#include "nearside/upstream/pool.hpp"
#include "nearside/upstream/rate_limit.hpp"

namespace nearside::proxy {

class Fetch;

struct WriteQueueState {
  std::size_t writes = 0;
  std::size_t log_bytes = 0;
  bool is_failing = false;
};

class Proxy final : private upstream::LaneEvents {
 public:
  // `settings` must outlive the proxy.
  Proxy(net::Loop& event_loop, const config::Settings& all_settings);
  Proxy(const Proxy&) = delete;
  Proxy& operator=(const Proxy&) = delete;
  ~Proxy();

  // The settings have been changed in place. True if the cache has had to start afresh.
  bool on_new_settings(const config::Settings& before);

  // Somebody's rights or password may have changed.
  void on_access_command();

  net::Loop& loop;
  const config::Settings& settings;
  Stats stats;
  Tracer tracer;
  std::unique_ptr<store::DiskTier> disk;  // null without disk.directory
  Coherence coherence;
  KeyWatches key_watches;
  absl::flat_hash_map<std::uint64_t, Fetch*> fetches;  // that others may join
  upstream::Topology topology;
  upstream::Identities identities;
  upstream::Pool pool;
  upstream::RateLimit rate_limit{0};
  bool reads_replicas = false;  // under any rule
  bool serves_stale = false;    // likewise
  upstream::Filters filters;
  cache::HotKeys hot_keys;
  Housekeeper housekeeper;
  AddedCommands added_commands;
  TtlPolicy ttl_policy{settings.rules};

  // For commands that a rule has more done about, or a lease may. See is_under_policy().
  bool has_policies = false;
  bool has_codecs = false;
  bool uses_leases = false;
  std::function<Step(Client&, const command::Call&)> run_under_policy;
  std::function<void(const Client&, const command::Keys&)> on_keys_read;

  // They see every command before dispatch does, and give nothing for one that is to go on.
  using Interceptor = std::function<std::optional<Step>(Client&, const command::Call&)>;
  Interceptor intercept_for_queue;     // with write_behind.directory
  Interceptor intercept_for_snapshot;  // until Redis has been reached

  // These two are empty without write_behind.directory.
  std::function<net::Async<>(Agent&)> drain_writes;
  std::function<WriteQueueState()> describe_write_queue;

  // Scratch space for whichever client is running.
  resp::Request request;
  std::vector<cache::Entry*> found;
  Buffer diverted;  // a reply that is muted, or is one part of another

  Clients clients;
  HeldReplies held_replies{*this};
  Values values{*this};

 private:
  void on_invalidate(std::string_view key, cache::Scope lane) override;
  void on_invalidate_all(cache::Scope scope) override;
  void on_access_change(const upstream::Lane& lane) override;
  void on_demoted(upstream::Node& node) override;
  void on_slots_moved();
  void read_settings();
};

}  // namespace nearside::proxy
