// Liveness: what must hold once the faults have stopped.
#include <fmt/format.h>

#include "nearside/resp/reader.hpp"
#include "seeds/client.hpp"

namespace nearside::seeds {
namespace {

using namespace std::chrono_literals;

// Waits for the function to find nothing amiss.
void await_that(Run& run, const Pod& pod, const std::function<std::string()>& find_trouble) {
  const Time began = sim::now();
  for (std::string trouble; !(trouble = find_trouble()).empty();) {
    if (sim::now() > began + 90s)
      return run.history.report("Liveness: " + trouble, {pod.via(), began, sim::now()});
    sim::sleep_for(20ms + (sim::now() - began) / 4);
  }
}

std::string try_each_shard(const Plan& plan, const Pod& pod, bool may_write) {
  Peer peer("admin", pod.address());
  for (std::size_t tag = 0; tag < (plan.is_cluster() ? hash_tags : 1); ++tag) {
    const std::string key = key_of("probe", tag, 0);
    for (const Strings& command :
         {Strings{"GET", key}, {"INCR", key}, {"BLPOP", key + 's', "0.001"}}) {
      const std::string reply = peer.call(command);
      const bool has_failed = resp::is_error(reply) || !peer.is_open();
      if (has_failed && (may_write || command[0] == "GET"))
        return fmt::format("{} still gets {}", command[0], abridged(reply));
    }
  }
  return {};
}

std::string find_leftovers(const Pod& pod) {
  auto stats = pod.stats();
  if (stats["clients"] != 1) return fmt::format("it counts {} clients", stats["clients"]);
  for (const char* name : {"keys_in_flight", "pool_lent", "memory_waiting", "memory_stalled",
                           "writes_waiting", "writes_set_aside", "write_behind_failing"}) {
    if (stats.at(name) != 0) return fmt::format("{} stays at {}", name, stats[name]);
  }
  const std::size_t bytes = pod.process().bytes_in_transit();
  return bytes > 64 << 10 ? fmt::format("buffers stay at {} bytes", bytes) : "";
}

}  // namespace

void check_recovery(Run& run) {
  run.servers->await_calm();
  for (std::size_t i = 0; i < run.pods.size(); ++i) {
    const Pod& pod = run.pods[i];
    await_that(run, pod, [&] { return try_each_shard(run.plan, pod, i < run.plan.sidecars); });
    await_that(run, pod, [&]() -> std::string {
      return pod.stats()["writes_waiting"] == 0 ? "" : "queued writes do not reach Redis";
    });
  }
}

// Connections that are not needed close after half a minute. Waiting for that costs about as much
// as the rest of a run, so only some runs do.
void check_rest(Run& run) {
  for (const Pod& pod : run.pods) {
    await_that(run, pod, [&] { return find_leftovers(pod); });
    for (const auto& [name, figure] : pod.stats()) run.result.tally[name] += figure;
  }
  if (run.plan.seed % 8 != 0) return;
  // Each further login keeps a lane and a control connection for longer.
  const auto has = [&](std::string_view habit) {
    return std::ranges::count(run.plan.clients, &habit_named(habit), &Plan::ClientPlan::habit) > 0;
  };
  const std::size_t logins = (has("guest") ? guests.size() : 0) + (has("tools") ? 1 : 0);
  const std::size_t most =
      (8 + 2 * logins) * run.servers->shards().size() + run.servers->sentinels().size() * 2;
  for (const Pod& pod : run.pods) {
    await_that(run, pod, [&] {
      const std::size_t open = run.world.network().sockets_of(pod.process().name());
      return open > most ? fmt::format("{} connections stay open", open) : "";
    });
  }
}

}  // namespace nearside::seeds
