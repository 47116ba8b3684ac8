#include "nearside/invalidation/write_scripts.hpp"

#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "lua.hpp"
#include "nearside/base/text.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::invalidation {
namespace {

// KEYS start with the key and its life record. ARGV holds the condition, the TTL, the value, a
// token, and the life record's head and TTL.
const std::string condition_lua = R"(
if ARGV[1] ~= '' and (redis.call('EXISTS', KEYS[1]) == 1) ~= (ARGV[1] == 'XX') then return false end
)";
const std::string set_lua = R"(
local ok = ARGV[2] == '-1' and redis.call('SET', KEYS[1], ARGV[3]) or
           redis.call('SET', KEYS[1], ARGV[3], 'PX', ARGV[2])
if ARGV[5] == '' then redis.call('UNLINK', KEYS[2])
else redis.call('SET', KEYS[2], ARGV[5] .. (ARGV[6] == ARGV[2] and '' or ARGV[3]), 'PX', ARGV[6]) end
return ok
)";

const std::string write_lua =
    condition_lua + add_lua + "add_to_all(3, KEYS[1], tonumber(ARGV[2]))" + set_lua;

const std::string claim_lua = condition_lua + clock_lua + R"(
call('HSET', KEYS[2], ARGV[2], now + 5e6)
return call('PEXPIRE', KEYS[2], 5000)
)";

const std::string check_claim_lua = clock_lua + R"(
local deadline = tonumber(call('HGET', KEYS[3], ARGV[4]))
if not deadline or deadline < now then return 0 end
call('HDEL', KEYS[3], ARGV[4])
)";

Command eval_write(std::string_view script, const TaggedWrite& write, Strings keys,
                   std::string_view token) {
  keys.insert(keys.begin(), {write.key, life_key(write.key)});
  const std::string ttl = std::to_string(write.ttl_ms);
  const std::string head = write.life ? write.life->head() : "";
  const std::string life_ttl =
      std::to_string(write.ttl_ms + (write.life ? write.life->backup_ms : 0));
  const std::array<std::string_view, 6> args{write.condition, ttl,  write.value,
                                             token,           head, life_ttl};
  return eval(script, keys, args,
              command::flag::writes | (write.condition == "NX" ? command::flag::hands_off : 0));
}

}  // namespace

std::string Life::head() const {
  return fmt::format("{} {} {} {}\n", ttl_ms, stale_ms, recompute_ms, backup_ms);
}

std::optional<Life> Life::parse(std::string_view record) {
  const Strings words = absl::StrSplit(std::string(record.substr(0, record.find('\n'))), ' ');
  if (words.size() != 4) return std::nullopt;
  const auto at = [&](std::size_t i) {
    return std::clamp<std::int64_t>(parse_integer(words[i]).value_or(0), 0, std::int64_t{1} << 50);
  };
  return Life{at(0), at(1), at(2), at(3)};
}

void TaggedWrite::plan_life(const config::Rule& rule, Life planned) {
  const bool is_read = planned.stale_ms > 0 || planned.backup_ms > 0 || rule.refresh_ahead > 0 ||
                       (rule.xfetch_beta > 0 && planned.recompute_ms > 0);
  if (ttl_ms == no_ttl || !is_read) return;
  planned.ttl_ms = ttl_ms;
  ttl_ms += planned.stale_ms;
  life = planned;
}

std::string plain_set(const TaggedWrite& write) {
  const std::string ttl = std::to_string(write.ttl_ms);
  std::vector<std::string_view> words{"SET", write.key, write.value};
  if (write.ttl_ms != no_ttl) words.insert(words.end(), {"PX", ttl});
  if (!write.condition.empty()) words.emplace_back(write.condition);
  return resp::command(words);
}

std::string write_at_once(const TaggedWrite& write) {
  return eval_write(write_lua, write, with_agendas(write.indexes), "").request;
}

Command claim(const TaggedWrite& write, std::string_view token) {
  return eval(claim_lua, {write.key, claim_key(write.key)},
              std::array<std::string_view, 2>{write.condition, token});
}

Command commit(const TaggedWrite& write, std::string_view token) {
  return write_guarded(check_claim_lua, write, claim_key(write.key), token);
}

Command write_guarded(std::string_view check, const TaggedWrite& write, const std::string& guard,
                      std::string_view token) {
  return eval_write(std::string(check) + condition_lua + set_lua, write, {guard}, token);
}

}  // namespace nearside::invalidation
