#include "seeds/faults.hpp"

namespace nearside::seeds {
namespace fault {

using namespace std::chrono_literals;
using sim::Link;

void end_spell(const Run& run, Spell& spell) {
  spell.until = sim::now() + (spell.trouble == Trouble::errors ? run.plan.timeout + 3s : 200ms);
}

namespace {

Spell& begin_at_sidecar(const Strike& strike, Trouble trouble) {
  return strike.run.begin_spell(trouble, static_cast<int>(strike.sidecar));
}

std::vector<std::shared_ptr<Link>> links_to_redis(const Strike& strike) {
  auto links = sim::world().network().links();
  std::erase_if(links, [&](const auto& link) {
    return !link->is_open() || link->end(Link::callee).host() == "origin" ||
           link->end(Link::caller).host() != strike.run.pods[strike.sidecar].process().name();
  });
  return links;
}

// Most of a sidecar's connections are idle, so it prefers one that has been used of late.
bool on_some_link(const Strike& strike, Trouble trouble, const std::function<void(Link&)>& harm) {
  auto links = links_to_redis(strike);
  if (links.empty()) return false;
  std::ranges::sort(links, std::greater(), &Link::last_used);
  const auto link = links[strike.random.spread(1, links.size()) - 1];
  Spell& spell = begin_at_sidecar(strike, trouble);
  harm(*link);
  end_spell(strike.run, spell);
  return true;
}

void stall(Link& link, sim::Random& random, Duration length) {
  const std::size_t which = random.below(3);
  if (which != 0) link.stall(Link::callee, sim::now() + length);
  if (which != 1) link.stall(Link::caller, sim::now() + length);
  sim::sleep_for(length);
}

bool delay(const Strike& strike) {
  return on_some_link(strike, Trouble::slowness, [&](Link& link) {
    const Duration more = strike.random.spread(1ms, 30ms);
    link.weather.latency += more;
    sim::sleep_for(strike.random.spread(50ms, 1s));
    link.weather.latency -= more;
  });
}

bool short_stall(const Strike& strike) {
  return on_some_link(strike, Trouble::slowness, [&](Link& link) {
    stall(link, strike.random, strike.random.spread(2ms, 200ms));
  });
}

bool long_stall(const Strike& strike) {
  return on_some_link(strike, Trouble::errors, [&](Link& link) {
    stall(link, strike.random, strike.random.spread(200ms, 2 * strike.run.plan.timeout));
  });
}

// If a client is blocked or subscribed on that link, only keep-alive ends its wait.
bool silent_loss(const Strike& strike) {
  const bool has_struck = on_some_link(strike, Trouble::errors, &Link::go_silent);
  if (has_struck) strike.run.history.spells.back().until += 30s;
  return has_struck;
}

bool reset(const Strike& strike) {
  return on_some_link(strike, Trouble::errors, &Link::reset);
}

bool partition(const Strike& strike) {
  const auto links = links_to_redis(strike);
  if (links.empty()) return false;
  const std::pair hosts{links[0]->end(Link::caller).host(),
                        links[strike.random.below(links.size())]->end(Link::callee).host()};
  if (!sim::world().network().unreachable.insert(hosts).second) return false;
  Spell& spell = begin_at_sidecar(strike, Trouble::errors);
  const Time until = sim::now() + strike.random.spread(100ms, 2 * strike.run.plan.timeout);
  for (const auto& link : links) {
    if (link->end(Link::callee).host() != hosts.second) continue;
    for (const Link::Side side : {Link::caller, Link::callee}) link->stall(side, until);
  }
  sim::sleep_until(until);
  sim::world().network().unreachable.erase(hosts);
  end_spell(strike.run, spell);
  return true;
}

bool at_sidecar(const Strike& strike, Trouble trouble, const std::function<void(Pod&)>& harm) {
  Spell& spell = begin_at_sidecar(strike, trouble);
  harm(strike.run.pods[strike.sidecar]);
  end_spell(strike.run, spell);
  sim::sleep_for(100ms);
  return true;
}

bool reload(const Strike& strike) {
  return at_sidecar(strike, Trouble::slowness, [](Pod& pod) {
    pod.change_settings();
    pod.process().signal(SIGHUP);
  });
}

bool freeze_sidecar(const Strike& strike) {
  return at_sidecar(strike, Trouble::slowness, [&](Pod& pod) {
    pod.process().freeze();
    sim::sleep_for(strike.random.spread(5ms, 1500ms));
    pod.process().thaw();
  });
}

bool slow_disk(const Strike& strike) {
  return at_sidecar(strike, Trouble::slowness, [&](Pod& pod) {
    const Time until = sim::now() + strike.random.spread(10ms, 1s);
    pod.process().stall_disk(until);
    sim::sleep_until(until);
  });
}

bool full_disk(const Strike& strike) {
  return at_sidecar(strike, Trouble::errors, [&](Pod& pod) {
    const std::uint64_t left = pod.disk().used() + strike.random.below(200);
    const std::uint64_t capacity = std::exchange(pod.disk().capacity, left);
    sim::sleep_for(strike.random.spread(50ms, 2s));
    pod.disk().capacity = capacity;
  });
}

// If the disk is in use, it strikes between two of its steps.
bool crash(const Strike& strike) {
  return at_sidecar(strike, Trouble::errors, [&](Pod& pod) {
    const auto end = [&pod, loses_power = strike.random.one_in(2)] {
      pod.process().crash();
      loses_power ? pod.disk().cut_power() : pod.disk().cut_off();
    };
    pod.disk().interrupt(strike.random.below(6), end);
    sim::sleep_for(30ms);
    pod.disk().interrupt(0, nullptr);
    if (!pod.process().has_exited()) end();
    sim::sleep_for(strike.random.spread(1ms, 300ms));
    pod.start();
  });
}

// What the old process has sent may still be on its way when the new one is at work.
bool cut_off_and_replace(const Strike& strike) {
  return at_sidecar(strike, Trouble::errors, [&](Pod& pod) {
    const Time until = sim::now() + strike.random.spread(500ms, 2s);
    for (const auto& link : links_to_redis(strike)) link->stall(Link::caller, until);
    sim::sleep_for(strike.random.spread(50ms, 300ms));
    pod.process().crash();
    pod.disk().cut_off();
    pod.start();
    sim::sleep_until(until);
  });
}

bool restart_sidecar(const Strike& strike) {
  return at_sidecar(strike, Trouble::errors, [&](Pod& pod) {
    if (strike.random.one_in(2)) pod.process().stall_disk(sim::now() + 1s);
    pod.process().signal(SIGTERM);
    pod.start();
  });
}

}  // namespace
}  // namespace fault

std::span<const Fault> all_faults() {
  using namespace fault;
  using enum Fault::Place;
  constexpr bool gentle = true;
  constexpr bool harsh = false;
  constexpr auto always = [](const Plan&) { return true; };
  constexpr auto on_cluster = [](const Plan& plan) { return plan.is_cluster(); };
  constexpr auto with_replicas = [](const Plan& plan) { return plan.has_replicas; };
  constexpr auto with_disk = [](const Plan& plan) {
    return plan.has(Feature::write_behind) || plan.has(Feature::disk_tier) ||
           plan.has(Feature::snapshot);
  };
  static const std::vector<Fault> faults{
      {"delay", link, gentle, always, delay},
      {"short stall", link, gentle, always, short_stall},
      {"long stall", link, harsh, always, long_stall},
      {"silent loss", link, harsh, always, silent_loss},
      {"reset", link, harsh, always, fault::reset},
      {"partition", link, harsh, always, fault::partition},
      {"reload", sidecar, gentle, always, reload},
      {"frozen sidecar", sidecar, gentle, always, freeze_sidecar},
      {"slow disk", sidecar, gentle, with_disk, slow_disk},
      {"full disk", sidecar, harsh, with_disk, full_disk},
      {"crash", sidecar, harsh, always, crash},
      {"cut off and replaced", sidecar, harsh, always, cut_off_and_replace},
      {"sidecar restart", sidecar, harsh, always, restart_sidecar},
      {"pause", servers, gentle, always, fault::pause},
      {"frozen server", servers, gentle, always, freeze_server},
      {"new rights", servers, gentle, always, change_rights},
      {"new password", servers, gentle, always, change_password},
      {"scripts flushed", servers, gentle, always, forget_scripts},
      {"slot move", servers, gentle, on_cluster, move_slot},
      {"BUSY", servers, harsh, always, busy_script},
      {"LOADING", servers, harsh, always, loading},
      {"clients killed", servers, harsh, always, kill_clients},
      {"server restart", servers, harsh, [](const Plan& plan) { return !plan.has_replicas; },
       restart_server},
      {"primary killed", servers, harsh, with_replicas, kill_primary},
      {"failover", servers, harsh, with_replicas, fail_over},
  };
  return faults;
}

}  // namespace nearside::seeds
