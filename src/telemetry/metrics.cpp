#include "metrics.hpp"

#include <ctime>
#include <deque>
#include <limits>

#include <fmt/format.h>
#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>

#include "nearside/base/text.hpp"
#include "nearside/base/version.hpp"
#include "nearside/net/runtime.hpp"

namespace nearside::telemetry {
namespace {

using cache::Absence;
using enum Metric::Kind;

class Collector {
 public:
  Metric& add(Metric::Kind kind, std::string_view name, std::string_view help) {
    return metrics.emplace_back(Metric{kind, std::string(name), help});
  }

  std::deque<Metric> metrics;
};

void put(Metric& metric, Labels labels, auto value) {
  metric.series.push_back({std::move(labels), static_cast<double>(value)});
}

double seconds_of(Duration duration) {
  return std::chrono::duration<double>(duration).count();
}

void collect_cache(Collector& out, core::Proxy& proxy) {
  Metric& hits = out.add(counter, "hits", "Reads answered without Redis.");
  Metric& misses = out.add(counter, "misses", "Reads that went to Redis.");
  Metric& would_hit =
      out.add(counter, "would_hit", "Reads that observe mode kept from being hits.");
  Metric& entries = out.add(gauge, "rule_entries", "Entries under each rule.");
  Metric& bytes = out.add(gauge, "rule_memory_bytes", "Memory of the entries under each rule.");
  const cache::Store& store = proxy.coherence().store();
  for (const config::Rule& rule : proxy.settings().rules.all()) {
    const std::uint16_t index = proxy.settings().rules.index_of(rule);
    const core::ReadCounts& counts = proxy.reads().counts().of(index);
    const std::string prefix = label_of(rule.prefix);
    put(hits, {{"rule", prefix}, {"tier", "memory"}}, counts.hits);
    put(hits, {{"rule", prefix}, {"tier", "bloom"}}, counts.bloom_hits);
    for (std::size_t i = 0; i < counts.misses.size(); ++i)
      put(misses, {{"rule", prefix}, {"reason", std::string(cache::absence_names[i])}},
          counts.misses[i]);
    put(would_hit, {{"rule", prefix}}, counts.would_hit);
    put(entries, {{"rule", prefix}}, store.usage_of(index).entries);
    put(bytes, {{"rule", prefix}}, store.usage_of(index).bytes);
  }

  Metric& evictions = out.add(counter, "evictions", "Entries that left the cache.");
  for (const Absence reason : {Absence::evicted, Absence::expired, Absence::invalidated}) {
    put(evictions,
        {{"reason", std::string(cache::absence_names[static_cast<std::size_t>(reason)])}},
        store.departed(reason));
  }
  put(out.add(gauge, "staleness_seconds", "The longest that any entries have gone unconfirmed."),
      {}, seconds_of(proxy.identities().staleness(read_clock())));
}

void collect_outlook(Collector& out, core::Proxy& proxy) {
  Metric& mode = out.add(gauge, "mode", "1 for the cache's mode, and 0 for the others.");
  for (const std::string_view name : config::mode_names)
    put(mode, {{"mode", std::string(name)}}, name == name_of(proxy.settings().rules.mode_limit()));
  Metric& curve = out.add(gauge, "estimated_hit_ratio",
                          "The hit rate with this many times the cache's memory.");
  const auto rates = proxy.coherence().curve().estimate();
  for (std::size_t i = 0; rates && i < rates->size(); ++i)
    put(curve, {{"factor", fmt::format("{:g}", insight::HitCurve::factors[i])}}, (*rates)[i]);
}

void collect_commands(Collector& out, core::Proxy& proxy) {
  using Row = insight::CommandTimes::Row;
  const insight::CommandTimes& times = proxy.recorder().times();
  out.add(histogram, "request_duration_seconds", "From a command's arrival to its reply.")
      .series = {{{{"served", "local"}}, times.total(&Row::local)},
                 {{{"served", "redis"}}, times.total(&Row::forwarded)}};
  Metric& calls = out.add(counter, "command_calls", "Commands taken from clients, by name.");
  Metric& durations = out.add(histogram, "command_duration_seconds",
                              "From a command's arrival to its reply, by name.");
  for (const Row& row : times.rows()) {
    if (row.calls == 0) continue;
    const Labels labels{{"command", std::string(row.name)}};
    put(calls, labels, row.calls);
    Histogram both = row.local;
    both += row.forwarded;
    if (both.count() > 0) durations.series.push_back({labels, both});
  }
}

void collect_nodes(Collector& out, core::Proxy& proxy) {
  Metric& up = out.add(gauge, "upstream_up", "1 unless the node is failing or its reply overdue.");
  Metric& breaker = out.add(gauge, "breaker_open", "1 while the node's breaker is not closed.");
  Metric& sent = out.add(counter, "upstream_commands", "Replies from the node, to anything.");
  Metric& latency = out.add(histogram, "upstream_duration_seconds", "Round trips to the node.");
  for (const upstream::Node* node : proxy.topology().nodes()) {
    if (node->part == upstream::Node::Part::spare) continue;
    const Labels labels{{"node", node->name()}};
    put(up, {{"node", node->name()}, {"role", std::string(node->role_name())}},
        node->state_name() == "up");
    put(breaker, labels, !node->is_available());
    put(sent, labels, node->replies);
    latency.series.push_back({labels, node->latency});
  }
}

void collect_process(Collector& out, core::Proxy& proxy) {
  put(out.add(gauge, "build_info", "Always 1."), {{"version", std::string(version())}}, 1);
  put(out.add(gauge, "resident_memory_bytes", "The process's resident memory."), {},
      proxy.loop().runtime().memory().resident());
  put(out.add(counter, "cpu_seconds", "The process's CPU time."), {},
      seconds_of(ambient.machine->cpu_time()));
  put(out.add(gauge, "longest_pass_seconds", "The longest pass of the event loop so far."), {},
      seconds_of(proxy.loop().longest_pass()));
}

prometheus::ClientMetric to_prometheus(const Metric::Series& series) {
  prometheus::ClientMetric metric;
  for (const auto& [name, value] : series.labels) metric.label.push_back({name, value});
  if (const double* number = std::get_if<double>(&series.value)) {
    metric.counter.value = metric.gauge.value = *number;
    return metric;
  }
  const auto& durations = std::get<Histogram>(series.value);
  const auto& bounds = Histogram::upper_bounds_us;
  metric.histogram.sample_sum = durations.seconds;
  for (std::size_t i = 0; i < durations.counts.size(); ++i) {
    metric.histogram.bucket.push_back({metric.histogram.sample_count += durations.counts[i],
                                       i < bounds.size()
                                           ? static_cast<double>(bounds[i]) / 1e6
                                           : std::numeric_limits<double>::infinity()});
  }
  return metric;
}

}  // namespace

// With the backslash doubled, no two prefixes give the same text.
std::string label_of(std::string_view prefix) {
  std::string label;
  for (const char c : prefix) label += c == '\\' ? "\\\\" : printable({&c, 1});
  return label;
}

std::vector<Metric> collect_metrics(core::Proxy& proxy) {
  Collector out;
  collect_cache(out, proxy);
  collect_outlook(out, proxy);
  collect_commands(out, proxy);
  collect_nodes(out, proxy);
  for (const Figure& figure : proxy.figures())
    put(out.add(figure.is_counter() ? counter : gauge, figure.name(), figure.help()), {},
        figure.value());
  collect_process(out, proxy);

  const Labels& common = proxy.settings().telemetry.labels;
  for (Metric& metric : out.metrics) {
    for (Metric::Series& series : metric.series) series.labels.insert(common.begin(), common.end());
  }
  return {std::move_iterator(out.metrics.begin()), std::move_iterator(out.metrics.end())};
}

std::string format_metrics(const std::vector<Metric>& metrics) {
  using prometheus::MetricType;
  constexpr std::array types{MetricType::Counter, MetricType::Gauge, MetricType::Histogram};
  std::vector<prometheus::MetricFamily> families;
  for (const Metric& metric : metrics) {
    prometheus::MetricFamily& family = families.emplace_back();
    family.name = "nearside_" + metric.name + (metric.kind == counter ? "_total" : "");
    family.help = metric.help;
    family.type = types.at(static_cast<std::size_t>(metric.kind));
    for (const Metric::Series& series : metric.series)
      family.metric.push_back(to_prometheus(series));
  }
  return prometheus::TextSerializer().Serialize(families);
}

}  // namespace nearside::telemetry
