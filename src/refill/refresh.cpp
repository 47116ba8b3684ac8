#include "refresh.hpp"

#include <bit>
#include <cmath>

#include "nearside/base/random.hpp"

namespace nearside::refill {
namespace {

using namespace std::chrono_literals;

constexpr std::uint16_t hint_command = cache::last_command;

// The longest that a process goes without asking whether a refresh is still in somebody's hands.
constexpr Duration longest_pause = 250ms;

std::optional<Hint> find_hint(core::Proxy& proxy, const cache::Entry& entry, Time now) {
  cache::Store& store = proxy.coherence().store();
  cache::Entry* kept = store.find({entry.scope(), hint_command, entry.name(), {}}, now);
  if (kept == nullptr) return std::nullopt;
  store.record_hit(*kept);
  std::array<char, sizeof(Hint)> bytes{};
  kept->value().copy(bytes.data(), bytes.size());
  return std::bit_cast<Hint>(bytes);
}

}  // namespace

// XFetch is from Vattani, Chierichetti and Lowenstein, "Optimal Probabilistic Cache Stampede
// Prevention": each reader looks ahead by the recompute time, times beta, times an exponential
// draw.
bool Hint::is_due(const config::Rule& rule, std::int64_t ttl_left_ms) const {
  const auto fresh_ms = static_cast<double>(ttl_left_ms - life.stale_ms);
  if (life.stale_ms > 0 && fresh_ms <= 0) return true;
  if (fresh_ms < rule.refresh_ahead * static_cast<double>(life.ttl_ms)) return true;
  const double scale = rule.xfetch_beta * static_cast<double>(life.recompute_ms);
  return fresh_ms < 20 * scale && fresh_ms < scale * std::exponential_distribution()(chance);
}

// Without a life record, the TTL is taken to be the rule's, or else what is left of it now.
Hint hint_for(const config::Rule& rule, const LeaseResult& found) {
  const Life guess{.ttl_ms = std::max<std::int64_t>(found.ttl_ms, rule.ttl / 1ms)};
  const bool is_leased = found.lease_left_ms > 0;
  return {found.life.value_or(guess),
          is_leased ? read_clock() + std::min<Duration>(1ms * found.lease_left_ms, longest_pause)
                    : long_ago};
}

void store_hint(core::Proxy& proxy, cache::Scope scope, std::string_view key, const Hint& hint) {
  const auto bytes = std::bit_cast<std::array<char, sizeof(Hint)>>(hint);
  const Time now = read_clock();
  proxy.coherence().store().insert(
      {scope, hint_command, key, {}},
      {.value = {bytes.data(), bytes.size()},
       .filled = now,
       .expires =
           now + 1ms * std::min<std::int64_t>(hint.life.ttl_ms + hint.life.stale_ms, INT32_MAX),
       .rule = proxy.settings().rules.index_for(key),
       .origin = cache::Origin::first_sight});
}

RefreshNeed judge_hit(core::Proxy& proxy, const cache::Entry& entry, Time now) {
  if (entry.expires() == never) return {};
  const std::optional<Hint> hint = find_hint(proxy, entry, now);
  if (!hint) return {true};
  const std::int64_t left_ms = (entry.expires() - now) / 1ms;
  if (now < hint->not_before || !hint->is_due(proxy.coherence().rule_of(entry), left_ms)) return {};
  return {true, left_ms + Life::slack_ms};  // the entry's TTL was counted from before Redis's
}

void postpone_refresh(core::Proxy& proxy, const cache::Entry& entry, Time now) {
  Hint hint =
      find_hint(proxy, entry, now).value_or(Hint{{.ttl_ms = (entry.expires() - now) / 1ms}});
  hint.not_before = now + longest_pause;
  store_hint(proxy, entry.scope(), std::string(entry.name()), hint);
}

void drop_hint(const core::Job& job, std::string_view key) {
  if (!job.topology().is_ready()) return;
  job.coherence().store().erase({job.lane_for(key).scope(), hint_command, key, {}},
                                cache::Absence::invalidated);
}

}  // namespace nearside::refill
