#include "nearside/proxy/proxy.hpp"

#include "nearside/cluster/cluster_routing.hpp"

namespace nearside::core {

Proxy::Proxy(net::Loop& loop, const config::Settings& settings)
    : loop_(loop),
      settings_(settings),
      budget_(loop, settings, *this, figures_),
      coherence_(settings, budget_.limit()),
      topology_(loop, settings, budget_, [this] { changes_.on_slots_moved(); }),
      changes_(coherence_, topology_, identities_, filters_, figures_),
      identities_(topology_, changes_),
      pool_(topology_, identities_),
      filters_(topology_, identities_,
               [this](const auto& visit) { coherence_.for_each_write(visit); }),
      housekeeper_(loop, coherence_.store(), topology_),
      forwarder_(topology_, identities_, pool_, filters_, changes_, figures_,
                 [this](Client& client) { restore_shard_channels(router_, client); }),
      recorder_(settings, topology_),
      reads_(forwarder_, recorder_, figures_),
      router_(reads_, route_on_cluster,
              [this](const command::Call& call) { return stages().act_in_transaction(call); }),
      tracer_(reads_, figures_),
      connection_commands_(router_, clients_, identities_, [this] { return format_stats(); }),
      dispatcher_(router_, identities_, connection_commands_, follow_ups_, tracer_),
      clients_(topology_.environment(), budget_, dispatcher_, recorder_, figures_),
      job_tools_{loop, settings, topology_, forwarder_, reads_, stages()},
      follow_ups_(job_tools_),
      mode_watcher_([this] { await_mode(); }) {
  add_gauges();
  await_mode();
}

Proxy::~Proxy() {
  clients_.close_all();
  identities_.close("Nearside is stopping");
  forwarder_.stop();
}

// A stage's interest may depend on whether Redis is a Cluster.
void Proxy::await_mode() {
  stages().reconsider();
  if (topology_.mode() == upstream::Topology::Mode::unknown) topology_.wait(mode_watcher_);
}

// An entry keeps the number of its rule, and its place among the shares and priorities. All else in
// a rule is looked up when it is needed.
bool Proxy::on_new_settings(const config::Settings& before) {
  using config::Rule;
  const auto are_same = [&](auto member) {
    return std::ranges::equal(before.rules.all(), settings_.rules.all(), {}, member, member);
  };
  forwarder_.on_new_settings();
  clients_.on_new_settings();
  for (upstream::Node* node : topology_.nodes()) node->renew_logins();
  stages().reconsider();
  reads_.counts().on_new_rules(before.rules, settings_.rules);
  reads_.verifier().on_new_settings();
  identities_.for_each([](upstream::Identity& identity) {
    identity.for_each_lane(std::mem_fn(&upstream::Lane::follow_mode));
  });
  const auto has_filter = [](const Rule& rule) { return rule.bloom.enabled && !rule.is_off(); };
  if (!are_same(&Rule::prefix) || !are_same(&Rule::bloom) || !are_same(has_filter))
    filters_.on_new_rules();

  const bool keeps_cache =
      std::ranges::equal(before.rules.all(), settings_.rules.all(), &Rule::has_same_entries) &&
      coherence_.store().adopt(settings_.cache);
  if (!keeps_cache) coherence_.start_afresh(budget_.limit());
  return !keeps_cache;
}

}  // namespace nearside::core
