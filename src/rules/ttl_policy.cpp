#include "nearside/rules/ttl_policy.hpp"

#include <algorithm>
#include <cmath>

#include "nearside/base/random.hpp"
#include "nearside/base/text.hpp"
#include "nearside/command/options.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::rules {
namespace {

using namespace std::chrono_literals;

constexpr std::string_view mset_lua = R"(
for i, key in ipairs(KEYS) do
  redis.call('MSET', key, ARGV[2 * i - 1])
  if ARGV[2 * i] ~= '-1' then redis.call('PEXPIRE', key, ARGV[2 * i]) end
end
return redis.status_reply('OK')
)";

// Nothing if it is not a TTL, or is so long that it might as well be none.
std::optional<std::int64_t> read_ms(std::string_view text, std::int64_t unit_ms) {
  const std::int64_t number = parse_integer(text).value_or(0);
  if (number <= 0 || number > (std::int64_t{1} << 50) / unit_ms) return std::nullopt;
  return number * unit_ms;
}

}  // namespace

Duration TtlPolicy::default_for(const config::Rule& rule) const {
  const Duration fixed = rule.ttl > 0s ? rule.ttl : rule.sliding_ttl;
  if (!rule.adaptive_ttl) return fixed;
  const auto [multiplier, least, most] = *rule.adaptive_ttl;
  const auto found = recomputes_.find(rule.prefix);
  if (found == recomputes_.end()) return fixed > 0s ? fixed : least;
  const auto scaled = std::min<std::chrono::duration<double>>(found->second.p95 * multiplier, most);
  return std::max(std::chrono::duration_cast<Duration>(scaled), least);
}

std::int64_t TtlPolicy::ttl_for(std::string_view key, std::int64_t asked_ms, bool is_nx) {
  const config::Rule& rule = rules_.match(key);
  const std::int64_t ttl_ms =
      asked_ms != no_ttl ? asked_ms
                         : std::chrono::ceil<std::chrono::milliseconds>(default_for(rule)).count();
  if (ttl_ms == 0) return no_ttl;
  if (is_nx || rule.ttl_jitter == 0) return ttl_ms;
  const double share = std::uniform_real_distribution(-rule.ttl_jitter, rule.ttl_jitter)(chance);
  return std::max<std::int64_t>(1, ttl_ms + std::llround(share * static_cast<double>(ttl_ms)));
}

void TtlPolicy::note_recompute(std::string_view key, Duration took) {
  const config::Rule& rule = rules_.match(key);
  if (!rule.adaptive_ttl) return;
  constexpr std::size_t kept = 100;
  Recomputes& recomputes = recomputes_[rule.prefix];
  if (recomputes.latest.size() == kept) recomputes.latest.pop_front();
  recomputes.latest.push_back(took);
  std::vector<Duration> sorted(recomputes.latest.begin(), recomputes.latest.end());
  const auto p95 = sorted.end() - 1 - std::ssize(sorted) / 20;
  std::ranges::nth_element(sorted, p95);
  recomputes.p95 = *p95;
}

std::string TtlPolicy::rewrite(resp::Args args) {
  if (is_word(args[0], "set")) return rewrite_set(args);
  if (is_word(args[0], "mset")) return rewrite_mset(args);
  const bool in_seconds = is_word(args[0], "setex");
  if (!in_seconds && !is_word(args[0], "psetex")) return "";
  const auto asked_ms = read_ms(args[2], in_seconds ? 1000 : 1);
  const std::int64_t ttl_ms = asked_ms ? ttl_for(args[1], *asked_ms, false) : no_ttl;
  if (ttl_ms == asked_ms.value_or(no_ttl)) return "";
  const std::int64_t amount = in_seconds ? *asked_ms / 1000 + (ttl_ms - *asked_ms) / 1000 : ttl_ms;
  return resp::command({args[0], args[1], std::to_string(amount), args[3]});
}

// Any other option, such as EXAT or KEEPTTL, leaves the TTL to the client.
std::string TtlPolicy::rewrite_set(resp::Args args) {
  std::vector<std::string_view> words(args.begin(), args.begin() + 3);
  std::int64_t asked_ms = no_ttl;
  bool is_nx = false;
  for (std::size_t i = 3; i < args.size(); ++i) {
    is_nx = is_nx || is_word(args[i], "nx");
    if (is_word(args[i], "nx") || is_word(args[i], "xx") || is_word(args[i], "get")) {
      words.push_back(args[i]);
      continue;
    }
    if (command::is_comparison(args[i]) && i + 1 < args.size()) {
      is_nx = true;  // it may renew a lock
      words.insert(words.end(), {args[i], args[i + 1]});
      ++i;
      continue;
    }
    const bool in_seconds = is_word(args[i], "ex");
    if ((!in_seconds && !is_word(args[i], "px")) || i + 1 == args.size() || asked_ms != no_ttl)
      return "";
    asked_ms = read_ms(args[++i], in_seconds ? 1000 : 1).value_or(0);
    if (asked_ms == 0) return "";
  }
  const std::int64_t ttl_ms = ttl_for(args[1], asked_ms, is_nx);
  if (ttl_ms == asked_ms) return "";
  const std::string ttl = std::to_string(ttl_ms);
  words.insert(words.end(), {"PX", ttl});
  return resp::command(words);
}

std::string TtlPolicy::rewrite_mset(resp::Args args) {
  if (args.size() % 2 == 0) return "";
  std::vector<std::string> ttls;
  for (std::size_t i = 1; i < args.size(); i += 2)
    ttls.push_back(std::to_string(ttl_for(args[i], no_ttl, false)));
  if (std::ranges::count(ttls, "-1") == std::ssize(ttls)) return "";

  const std::string count = std::to_string(ttls.size());
  std::vector<std::string_view> words{"EVAL", mset_lua, count};
  for (std::size_t i = 1; i < args.size(); i += 2) words.push_back(args[i]);
  for (std::size_t i = 1; i < args.size(); i += 2)
    words.insert(words.end(), {args[i + 1], ttls[i / 2]});
  return resp::command(words);
}

}  // namespace nearside::rules
