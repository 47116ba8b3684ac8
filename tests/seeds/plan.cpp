#include "seeds/plan.hpp"

#include <fmt/format.h>

#include "nearside/config/units.hpp"

namespace nearside::seeds {
namespace {

using namespace std::chrono_literals;

constexpr std::array<std::string_view, static_cast<std::size_t>(Feature::count)> feature_names{
    "bloom",  "disk tier", "snapshot",          "write-behind", "codecs",       "TTL rules",
    "loader", "split",     "read-only sidecar", "tight memory", "output limit", "reaping"};

sim::Weather pick_weather(sim::Random& random, Duration longest_latency) {
  const Duration latency = random.spread(10us, longest_latency);
  return {latency, latency * random.pick({0, 1, 4}), random.pick<std::size_t>({0, 0, 30, 3}),
          random.pick<std::size_t>({0, 0, 30, 3}), random.pick<std::size_t>({96 << 10, 2 << 20})};
}

// A run that has only some kinds has more of each, and so meets them in rarer orders.
template <typename Kind>
std::vector<const Kind*> pick_some(std::span<const Kind> all, sim::Random& random,
                                   const auto& is_possible) {
  std::vector<const Kind*> some;
  for (const std::size_t odds = random.between(1, 4); some.empty();) {
    for (const Kind& kind : all) {
      if (random.one_in(odds) && is_possible(kind)) some.push_back(&kind);
    }
  }
  return some;
}

}  // namespace

const Habit& habit_named(std::string_view name) {
  return *std::ranges::find(all_habits(), name, &Habit::name);
}

const Fault& fault_named(std::string_view name) {
  return *std::ranges::find(all_faults(), name, &Fault::name);
}

Plan::Plan(std::uint64_t its_seed) : seed(its_seed) {
  sim::Random random = sim::Random(seed).for_part("plan");
  using enum Topology;
  topology = random.pick({one_server, one_server, sentinel, cluster, cluster});
  has_replicas = topology == sentinel || random.one_in(2);
  is_gentle = random.one_in(2);
  for (std::size_t i = 0; i < features.size(); ++i) features[i] = random.one_in(3);
  if (random.one_in(2))
    features.reset(static_cast<std::size_t>(Feature::tight_memory));  // it is slow
  to_redis = pick_weather(random, 1ms);
  if (random.one_in(2)) detour = random.spread(500us, 3ms);
  to_clients = pick_weather(random, 50us);
  sidecars = random.between(1, 3);
  consistency = random.pick({"causal", "causal", "causal", "bounded", "strict"});
  if (consistency == "strict") features.reset(static_cast<std::size_t>(Feature::bloom));
  max_staleness = random.pick({100ms, 250ms, 1000ms});
  timeout = random.pick({1s, 2s, 5s});
  if (has(Feature::tight_memory)) memory_limit = random.pick<std::size_t>({32, 32, 48}) << 20;
  length = 1s * random.between(5, 12);

  const auto habits =
      pick_some(all_habits(), random, [&](auto& kind) { return !kind.needs || has(*kind.needs); });
  for (std::size_t i = 0, count = random.between(8, 14); i < count; ++i) {
    // The first habit makes the hits that most promises are about.
    const Habit* habit = i < 3 ? all_habits().data() : habits[random.below(habits.size())];
    clients.push_back({i, habit, random.below(sidecars)});
  }
  // A habit that needs a feature is what tries that feature.
  for (const Habit& habit : all_habits()) {
    if (habit.needs && has(*habit.needs)) clients.push_back({clients.size(), &habit, 0});
  }

  auto kinds = pick_some(all_faults(), random, [&](const Fault& kind) {
    return kind.suits(*this) && (kind.is_gentle || !is_gentle);
  });
  // Most of what can go wrong on a Cluster needs a slot to be on its way.
  if (is_cluster() && !random.one_in(3)) {
    kinds.resize(2 * kinds.size(), &fault_named("slot move"));
    clients.push_back({clients.size(), &habit_named("held open"), 0});
  }
  if (has(Feature::write_behind) && !is_gentle) {
    const Fault& fault = fault_named(random.pick({"full disk", "cut off and replaced"}));
    kinds.resize(2 * kinds.size(), &fault);
  }
  std::vector<Duration> times(random.one_in(10) ? 0 : random.spread(8, 120));
  for (Duration& time : times) time = 1us * random.below(static_cast<std::size_t>(length / 1us));
  std::ranges::sort(times);
  for (const Duration time : times)
    faults.push_back({faults.size(), kinds[random.below(kinds.size())], time});
}

std::string Plan::describe() const {
  constexpr std::array topologies{"one server", "Sentinel", "Cluster"};
  Strings parts{topologies.at(static_cast<std::size_t>(topology)),
                fmt::format("{} sidecars", sidecars),
                consistency,
                "max_staleness " + config::format_duration(max_staleness),
                "timeout " + config::format_duration(timeout),
                fmt::format("latency {} us", to_redis.latency / 1us)};
  for (std::size_t i = 0; i < features.size(); ++i) {
    if (features[i]) parts.emplace_back(feature_names.at(i));
  }
  std::string text = fmt::format("{}\nclients:", fmt::join(parts, ", "));
  for (const ClientPlan& client : clients)
    text += fmt::format(" {} {},", client.number, client.habit->name);
  text.back() = '\n';
  return text;
}

std::string key_of(std::string_view family, std::size_t tag, std::size_t number) {
  return fmt::format("{}:{{{}}}:{}", family, tag, number);
}

}  // namespace nearside::seeds
