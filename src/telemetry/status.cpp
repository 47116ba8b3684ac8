#include "status.hpp"

#include <fmt/format.h>

#include "metrics.hpp"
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
        R"({{"prefix":{},"level":"{}","hits":{},"misses":{},"entries":{},"bytes":{}}})",
        json_string(label_of(rule.prefix)), rule.cache ? name_of(rule.consistency) : "not cached",
        counts.hits + counts.bloom_hits, counts.all_misses(), usage.entries, usage.bytes));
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
  const core::Clients& clients = proxy_.clients();
  Moment now{read_clock(),
             clients.commands(),
             0,
             proxy_.reads().counts().total(),
             proxy_.forwarder().stale_replies(),
             {clients.local_latency(), clients.forwarded_latency()}};
  for (const upstream::Node* node : proxy_.topology().nodes()) {
    now.sent += node->replies;
    now.latency[2] += node->latency;
  }
  return now;
}

// Each is seconds ago, then per second: commands, commands sent to Redis, hits and misses.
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
        "[{},{:.1f},{:.1f},{:.1f},{:.1f}]", history_.size() - 1 - i,
        rate(from.commands, to.commands), rate(from.sent, to.sent),
        rate(from.reads.hits + from.reads.bloom_hits, to.reads.hits + to.reads.bloom_hits),
        rate(from.reads.all_misses(), to.reads.all_misses())));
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
      R"("misses":{{{}}},"latency":{}}})",
      std::chrono::duration<double>(to.time - from.time).count(), to.commands - from.commands,
      to.sent - std::min(from.sent, to.sent), to.reads.hits - from.reads.hits,
      to.reads.bloom_hits - from.reads.bloom_hits, to.stale_replies - from.stale_replies,
      fmt::join(misses, ","), list_of(latency));
}

// Without any login, whoever can reach this from loopback could also ask CACHE.HOTKEYS.
std::string Status::format_hot_keys(bool is_from_this_machine) const {
  const config::Settings& settings = proxy_.settings();
  if (!is_from_this_machine) return R"("they are shown only to requests for localhost")";
  const bool has_certificates =
      !settings.tls.ca_file.empty() || !settings.upstream.tls.cert_file.empty();
  const bool needs_file_rights = std::ranges::all_of(settings.listen, &config::Address::is_unix);
  if (!settings.password.empty() || has_certificates || needs_file_rights ||
      proxy_.identities().has_logins())
    return R"("authentication is in use")";
  const auto scopes = proxy_.identities().initial()->scopes();
  Items keys;
  for (const auto& count : proxy_.reads().hot_keys().top(
           10, [&](cache::Scope scope) { return scopes.contains(scope); }, read_clock())) {
    keys.push_back(fmt::format("[{},{}]", json_string(label_of(count.name)), count.reads));
  }
  return list_of(keys);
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
      R"("recent":{},"history":{},"rules":{},"nodes":{},"hot_keys":{},"alarms":{},)"
      R"("memory_uses":{},"memory_limit":{}}})",
      version(), (read_clock() - started_) / 1s, proxy_.clients().size(), store.memory(),
      store.budget(), proxy_.identities().has_uncached_lanes(), format_recent(), format_history(),
      format_rules(proxy_), format_nodes(proxy_), format_hot_keys(is_from_this_machine),
      list_of(alarms), list_of(uses),
      proxy_.budget().shares().is_limited() ? proxy_.budget().limit() : 0);
}

}  // namespace nearside::telemetry
