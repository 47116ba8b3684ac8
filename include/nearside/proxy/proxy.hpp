// Builds the core's parts and hands each what it needs. One thread runs all of it.
#pragma once

#include "nearside/coherence/housekeeper.hpp"
#include "nearside/proxy/dispatcher.hpp"
#include "nearside/proxy/stage.hpp"
#include "nearside/upstream/idle_probe.hpp"

namespace nearside::core {

class Proxy final : private memory::Budget::Holders {
 public:
  // `settings` must outlive the proxy.
  Proxy(net::Loop& loop, const config::Settings& settings);
  Proxy(const Proxy&) = delete;
  Proxy& operator=(const Proxy&) = delete;
  ~Proxy();

  // The settings have been changed in place. True if the cache has had to start afresh.
  bool on_new_settings(const config::Settings& before);
  // Lines of name:value, as in INFO.
  std::string format_stats();

  // For the features and the app. No part of the core knows the proxy.
  net::Loop& loop() { return loop_; }
  const config::Settings& settings() const { return settings_; }
  Figures& figures() { return figures_; }
  memory::Budget& budget() { return budget_; }
  Coherence& coherence() { return coherence_; }
  KeyWatches& key_watches() { return changes_.key_watches(); }
  upstream::Topology& topology() { return topology_; }
  const upstream::Identities& identities() const { return identities_; }
  const upstream::Filters& filters() const { return filters_; }
  Forwarder& forwarder() { return forwarder_; }
  Recorder& recorder() { return recorder_; }
  Reads& reads() { return reads_; }
  Router& router() { return router_; }
  Tracer& tracer() { return tracer_; }
  Stages& stages() { return dispatcher_.stages(); }
  AddedCommands& added_commands() { return dispatcher_.added_commands(); }
  Rights& rights() { return dispatcher_.rights(); }
  Clients& clients() { return clients_; }
  const JobTools& job_tools() const { return job_tools_; }

 private:
  void add_gauges();
  void await_mode();
  std::size_t cache_size() const override { return coherence_.store().footprint(); }
  void limit_cache(std::size_t bytes) override { housekeeper_.limit_cache(bytes); }
  bool close_stuck_clients(std::size_t bytes) override { return clients_.close_stuck(bytes); }

  net::Loop& loop_;
  const config::Settings& settings_;
  Figures figures_;
  std::list<Gauge> gauges_;
  memory::Budget budget_;
  Coherence coherence_;
  upstream::Topology topology_;
  Changes changes_;
  upstream::Identities identities_;
  upstream::Pool pool_;
  upstream::IdleProbe idle_probe_{topology_};
  upstream::Filters filters_;
  MemoryUse filters_memory_{figures_, "memory_filters_bytes", "The bloom filters.",
                            [this] { return filters_.totals().bytes; }};
  Housekeeper housekeeper_;
  Forwarder forwarder_;
  Recorder recorder_;
  Reads reads_;
  Router router_;
  Tracer tracer_;
  ConnectionCommands connection_commands_;
  Dispatcher dispatcher_;
  Clients clients_;
  JobTools job_tools_;
  FollowUps follow_ups_;  // they hold clients' replies, and so are destroyed first
  net::Task mode_watcher_;
};

}  // namespace nearside::core
