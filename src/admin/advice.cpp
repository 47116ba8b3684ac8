#include "advice.hpp"

#include <fmt/format.h>

#include "nearside/config/load.hpp"
#include "nearside/config/units.hpp"

namespace nearside::admin {
namespace {

using insight::Event;

constexpr std::uint64_t least_reads = 200;
constexpr double worthwhile_gain = 0.03;  // in hit rate, for twice the memory

// 0 if more memory would not pay.
std::size_t factor_worth_having(const insight::HitCurve::Rates& rates) {
  if (rates[3] - rates[2] >= worthwhile_gain && rates[3] - rates[1] >= 2 * worthwhile_gain)
    return 4;
  return rates[2] - rates[1] >= worthwhile_gain ? 2 : 0;
}

std::string advise_memory(const config::Settings& settings, const Findings& findings) {
  const std::size_t factor = findings.rates ? factor_worth_having(*findings.rates) : 0;
  if (factor == 0) return "";
  const config::CacheSettings& cache = settings.cache;
  std::string yaml = fmt::format(
      "cache:\n  # With {} times the room, the hit rate would rise from {:.0f}% to about "
      "{:.0f}%.\n",
      factor, 100 * (*findings.rates)[1], 100 * (*findings.rates)[factor == 2 ? 2 : 3]);
  const bool is_bound_by_count =
      cache.max_entries != 0 && findings.entries >= cache.max_entries / 2;
  if (is_bound_by_count) yaml += fmt::format("  max_entries: {}\n", factor * cache.max_entries);
  if (is_bound_by_count && factor * findings.memory <= findings.budget) return yaml;

  const std::size_t wanted = (factor * findings.budget + 1023) >> 10 << 10;
  yaml += fmt::format("  max_memory: {}\n", config::format_size(wanted));
  if (settings.limits.memory == 0)
    return yaml + "  # If the container has a memory limit, raise that too.\n";
  return yaml + fmt::format(
                    "limits:\n  # The process needs that room too. Raise the container's limit to "
                    "match.\n  memory: {}\n",
                    config::format_size(
                        (settings.limits.memory + (wanted - findings.budget) * 3 / 2 + (1 << 20)) >>
                        20 << 20));
}

// A comment and a setting; empty if the keys are fine as they are.
std::string advise_rule(const config::Rule& rule, const insight::EventCounts& counts,
                        bool lacks_memory, bool may_use_filter) {
  if (!rule.fills() || counts.reads() < least_reads) return "";
  const double hits = counts.share_of_reads(Event::hit);
  const double absent = counts.share_of_reads(Event::absent);
  const double changed = counts.share_of_reads(Event::changed);
  const bool is_rewritten = changed >= 0.5 || 2 * counts[Event::write] >= counts.reads();
  // With a filter, each write is announced to every sidecar.
  if (absent >= 0.2 && absent >= (1 - hits) / 2 && changed < absent / 2 &&
      counts[Event::write] <= counts.reads()) {
    if (!may_use_filter || rule.bloom.enabled || rule.consistency == config::Consistency::strict)
      return "";
    return fmt::format(
        "    # {:.0f}% of its reads go to Redis for a key that does not exist.\n    bloom: true\n",
        100 * absent);
  }
  const bool is_read_once = !lacks_memory && counts.share_of_reads(Event::miss) >= 0.5;
  if (hits >= 0.1 || counts.misses() < counts.reads() / 2 || (!is_rewritten && !is_read_once))
    return "";
  return fmt::format(
      "    # Only {:.0f}% of its reads hit, because its keys {}.\n    cache: false\n", 100 * hits,
      is_rewritten ? "change between reads" : "are seldom read twice");
}

}  // namespace

std::string format_advice(const config::Settings& settings, const Findings& findings) {
  const std::string memory = advise_memory(settings, findings);
  std::string rules;
  for (const auto& [prefix, counts] : findings.prefixes) {
    // A rule for the empty prefix is about all keys.
    if (prefix.empty() && findings.prefixes.size() > 1) continue;
    const std::string advice =
        advise_rule(settings.rules.match(prefix), counts, !memory.empty(), findings.may_use_filter);
    const auto quoted = config::quote_for_yaml(prefix);
    if (!advice.empty() && quoted) rules += fmt::format("  - prefix: {}\n{}", *quoted, advice);
  }
  if (!memory.empty() || !rules.empty())
    return "# From the last ten minutes or so. Merge it into your settings.\n" + memory +
           (rules.empty() ? "" : "rules:\n" + rules);
  if (settings.rules.boldest_mode() == config::Mode::off)
    return "# The mode is off. Advice needs observe or serve.\nrules: []\n";
  return fmt::format("# {}\nrules: []\n", findings.rates
                                              ? "Nothing to change."
                                              : "There have been too few reads to tell.");
}

}  // namespace nearside::admin
