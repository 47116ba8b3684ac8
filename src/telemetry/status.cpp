#include "status.hpp"

#include <fmt/format.h>

#include "metrics.hpp"
#include "names.hpp"
#include "nearside/base/text.hpp"
#include "nearside/base/version.hpp"

namespace nearside::telemetry {
namespace {

using namespace std::chrono_literals;
using Items = std::vector<std::string>;

constexpr std::size_t seconds_kept = 300;
constexpr std::size_t seconds_recent = 60;

std::string list_of(const Items& items) {
  return fmt::format("[{}]", fmt::join(items, ","));
}

std::string format_rules(core::Proxy& proxy) {
  Items rules;
  for (const config::Rule& rule : proxy.settings().rules.all()) {
    const std::uint16_t index = proxy.settings().rules.index_of(rule);
    const core::ReadCounts& counts = proxy.reads().counts().of(index);
    const auto usage = proxy.coherence().store().usage_of(index);
    rules.push_back(fmt::format(
        R"({{"prefix":{},"level":"{}","mode":"{}","hits":{},"would_hit":{},"misses":{},)"
        R"("entries":{},"bytes":{}}})",
        json_string(label_of(rule.prefix)), rule.cache ? name_of(rule.consistency) : "not cached",
        name_of(rule.mode_in_force), counts.hits + counts.bloom_hits, counts.would_hit,
        counts.all_misses(), usage.entries, usage.bytes));
  }
  return list_of(rules);
}

std::string format_nodes(core::Proxy& proxy) {
  Items nodes;
  for (const upstream::Node* node : proxy.topology().nodes()) {
    if (node->part == upstream::Node::Part::spare) continue;
    nodes.push_back(fmt::format(
        R"({{"address":{},"role":"{}","state":"{}","breaker":"{}","round_trip":{},"error":{}}})",
        json_string(node->name()), node->role_name(), node->state_name(),
        node->breaker().state_name(), std::chrono::duration<double>(node->round_trip()).count(),
        json_string(node->state_name() == "down" ? node->last_error() : "")));
  }
  return list_of(nodes);
}

// Each is the cache's memory, and the hit rate that it would give.
std::string format_curve(core::Proxy& proxy) {
  const auto rates = proxy.coherence().curve().estimate();
  const auto budget = static_cast<double>(proxy.coherence().store().budget());
  Items points;
  for (std::size_t i = 0; rates && i < rates->size(); ++i)
    points.push_back(
        fmt::format("[{:.0f},{:.4f}]", insight::HitCurve::factors[i] * budget, (*rates)[i]));
  return list_of(points);
}

}  // namespace

Status::Status(core::Proxy& proxy)
    : proxy_(proxy), history_{look()}, timer_(proxy.loop(), [this] {
        if (history_.size() > seconds_kept) history_.pop_front();
        history_.push_back(look());
        timer_.start(1s);
      }) {
  timer_.start(1s);
}

Status::Moment Status::look() const {
  using Row = insight::CommandTimes::Row;
  const insight::CommandTimes& times = proxy_.recorder().times();
  Moment now{read_clock(),
             proxy_.clients().commands(),
             0,
             proxy_.reads().counts().total(),
             proxy_.forwarder().stale_replies(),
             {times.total(&Row::local), times.total(&Row::forwarded)}};
  for (const upstream::Node* node : proxy_.topology().nodes()) {
    now.sent += node->replies;
    now.latency[2] += node->latency;
  }
  return now;
}

// Each is seconds ago, then per second: commands, commands sent to Redis, hits, misses, and reads
// that would have hit.
std::string Status::format_history() const {
  Items rows;
  for (std::size_t i = 1; i < history_.size(); ++i) {
    const Moment& from = history_[i - 1];
    const Moment& to = history_[i];
    const auto rate = [&](std::uint64_t before, std::uint64_t after) {
      return static_cast<double>(after - std::min(before, after)) /
             std::chrono::duration<double>(to.time - from.time).count();
    };
    rows.push_back(fmt::format(
        "[{},{:.1f},{:.1f},{:.1f},{:.1f},{:.1f}]", history_.size() - 1 - i,
        rate(from.commands, to.commands), rate(from.sent, to.sent),
        rate(from.reads.hits + from.reads.bloom_hits, to.reads.hits + to.reads.bloom_hits),
        rate(from.reads.all_misses(), to.reads.all_misses()),
        rate(from.reads.would_hit, to.reads.would_hit)));
  }
  return list_of(rows);
}

std::string Status::format_recent() const {
  const Moment& from = history_[history_.size() - std::min(history_.size(), seconds_recent)];
  const Moment to = look();
  Items misses;
  for (std::size_t i = 0; i < to.reads.misses.size(); ++i) {
    misses.push_back(fmt::format(R"("{}":{})", cache::absence_names[i],
                                 to.reads.misses[i] - from.reads.misses[i]));
  }
  Items latency;
  for (std::size_t i = 0; i < to.latency.size(); ++i) {
    const Histogram recent = to.latency[i].since(from.latency[i]);
    latency.push_back(fmt::format(R"({{"count":{},"p50":{},"p99":{}}})", recent.count(),
                                  recent.quantile(0.5), recent.quantile(0.99)));
  }
  return fmt::format(
      R"({{"seconds":{},"commands":{},"sent":{},"hits":{},"bloom_hits":{},"stale":{},)"
      R"("would_hit":{},"misses":{{{}}},"latency":{}}})",
      std::chrono::duration<double>(to.time - from.time).count(), to.commands - from.commands,
      to.sent - std::min(from.sent, to.sent), to.reads.hits - from.reads.hits,
      to.reads.bloom_hits - from.reads.bloom_hits, to.stale_replies - from.stale_replies,
      to.reads.would_hit - from.reads.would_hit, fmt::join(misses, ","), list_of(latency));
}

std::string Status::to_json(bool is_from_this_machine) const {
  const cache::Store& store = proxy_.coherence().store();
  Items alarms;
  Items uses;
  for (const Figure& figure : proxy_.figures()) {
    if (figure.is_ringing()) alarms.push_back(json_string(figure.help()));
    if (figure.is_memory_use())
      uses.push_back(fmt::format("[{},{}]", json_string(figure.help()), figure.value()));
  }
  return fmt::format(
      R"({{"version":"{}","uptime":{},"clients":{},"memory":{},"budget":{},"uncached":{},)"
      R"("recent":{},"history":{},"rules":{},"nodes":{},{},"alarms":{},)"
      R"("memory_uses":{},"memory_limit":{},"mode":"{}","verified":{},"verify_mismatches":{},)"
      R"("curve":{}}})",
      version(), (read_clock() - started_) / 1s, proxy_.clients().size(), store.memory(),
      store.budget(), proxy_.identities().has_uncached_lanes(), format_recent(), format_history(),
      format_rules(proxy_), format_nodes(proxy_), format_names(proxy_, is_from_this_machine),
      list_of(alarms), list_of(uses),
      proxy_.budget().shares().is_limited() ? proxy_.budget().limit() : 0,
      name_of(proxy_.settings().rules.mode_limit()), proxy_.reads().verifier().verified(),
      proxy_.reads().verifier().mismatches(), format_curve(proxy_));
}

}  // namespace nearside::telemetry
