#include "index_scripts.hpp"

#include <cmath>
#include <cstdlib>
#include <map>

#include "nearside/invalidation/index_keys.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::invalidation {
namespace {

namespace flag = command::flag;

// Scripts are sent whole with EVAL, so that no reply can be NOSCRIPT and a pipeline stays in order.
const std::string clock_lua = R"(
local call, time = redis.call, redis.call('TIME')
local now = time[1] * 1e6 + time[2]
)";

// An index outlives a member by ten seconds, which is longer than a claim lasts. A large one gets
// more, so that it is pruned before Redis would free it in one long pause.
const std::string add_lua = clock_lua + R"(
local function add(index, agenda, key, ttl, wait, round)
  local due = now + 1000 * (ttl < 0 and wait or math.min(wait, ttl + 5))
  due = due - due % 32 + round
  if tonumber(call('ZSCORE', index, key)) == due then due = due + 32 end
  local lives = {[index] = call('PTTL', index), [agenda] = call('PTTL', agenda)}
  if due < (tonumber(call('ZSCORE', agenda, index)) or 1/0) then call('ZADD', agenda, due, index) end
  call('ZADD', index, due, key)
  local needed = math.floor(ttl * 1.001 + 10000 + call('ZCARD', index) / 10)
  for name, life in pairs(lives) do
    if life == -1 or ttl == -2 then
    elseif ttl < 0 or ttl > 4e12 then call('PERSIST', name)
    elseif life < needed then call('PEXPIRE', name, needed) end
  end
end
local function add_to_all(first, key, ttl)
  for i = first, #KEYS, 2 do add(KEYS[i], KEYS[i + 1], key, ttl, )" +
                            std::to_string(first_check_ms) + R"(, 0) end
end
)";

// KEYS[1] is the key. ARGV holds the condition, the TTL, and then the value or the token.
const std::string condition_lua = R"(
if ARGV[1] ~= '' and (redis.call('EXISTS', KEYS[1]) == 1) ~= (ARGV[1] == 'XX') then return false end
)";
const std::string set_lua = R"(
if ARGV[2] == '-1' then return redis.call('SET', KEYS[1], ARGV[3]) end
return redis.call('SET', KEYS[1], ARGV[3], 'PX', ARGV[2])
)";

const std::string write_lua =
    condition_lua + add_lua + "add_to_all(2, KEYS[1], tonumber(ARGV[2]))" + set_lua;

const std::string tag_lua = add_lua + R"(
local ttl = call('PTTL', KEYS[1])
if ttl == -2 then return 0 end
add_to_all(2, KEYS[1], ttl)
return 1
)";

const std::string claim_lua = condition_lua + clock_lua + R"(
call('HSET', KEYS[2], ARGV[3], now + 5e6)
return call('PEXPIRE', KEYS[2], 5000)
)";

const std::string enlist_lua = add_lua + "add_to_all(1, ARGV[1], tonumber(ARGV[2])) return 1";

const std::string commit_lua = clock_lua + R"(
local deadline = tonumber(call('HGET', KEYS[2], ARGV[4]))
if not deadline or deadline < now then return 0 end
call('HDEL', KEYS[2], ARGV[4])
)" + condition_lua + set_lua;

// A full Redis refuses ZADD only as a script's first write. These scripts only change scores.
const std::string despite_oom_lua = "call('ZREM', KEYS[1], '')";

// KEYS are an agenda and indexes on it. ARGV holds the pause, then six for each verdict.
const std::string settle_lua = add_lua + despite_oom_lua + R"(
for i = 2, #ARGV, 6 do
  local index, key = KEYS[tonumber(ARGV[i])], ARGV[i + 1]
  if tonumber(call('ZSCORE', index, key)) ~= tonumber(ARGV[i + 2]) then
  elseif ARGV[i + 3] == '' then call('ZREM', index, key)
  else add(index, KEYS[1], key, tonumber(ARGV[i + 3]), tonumber(ARGV[i + 4]), ARGV[i + 5]) end
end
for i = 2, #KEYS do
  local due = call('ZRANGE', KEYS[i], 0, 0, 'WITHSCORES')[2]
  if due then call('ZADD', KEYS[1], 'XX', math.max(due, now + ARGV[1]), KEYS[i])
  else call('ZREM', KEYS[1], KEYS[i]) end
end
return 1
)";

const std::string take_lua = clock_lua + despite_oom_lua + R"(
local due = call('ZRANGEBYSCORE', KEYS[1], '-inf', now, 'LIMIT', 0, 32)
for _, index in ipairs(due) do call('ZADD', KEYS[1], now + 3e6, index) end
local next = call('ZRANGE', KEYS[1], 0, 0, 'WITHSCORES')[2]
return {now, next and math.max(0, math.ceil((next - now) / 1000)) or -1, due}
)";

Command eval(std::string_view script, const Strings& keys, resp::Args args,
             command::Flags flags = 0) {
  const std::string count = std::to_string(keys.size());
  std::vector<std::string_view> words{"EVAL", script, count};
  words.insert(words.end(), keys.begin(), keys.end());
  words.insert(words.end(), args.begin(), args.end());
  return {resp::command(words), keys[0], {}, flags};
}

Command eval_write(std::string_view script, const Strings& keys, const TaggedWrite& write,
                   std::string_view third, std::string_view fourth, command::Flags flags) {
  const std::string ttl = std::to_string(write.ttl_ms);
  return eval(script, keys, std::array<std::string_view, 4>{write.condition, ttl, third, fourth},
              flags);
}

Strings with_indexes(std::string_view key, const Strings& indexes) {
  Strings keys{std::string(key)};
  for (const std::string& index : indexes)
    keys.insert(keys.end(), {index, agenda_key(bucket_of(index))});
  return keys;
}

// One bucket's part of settle().
struct Settlement {
  std::size_t number_of(const std::string& index) {
    if (keys.empty()) keys.push_back(agenda_key(bucket_of(index)));
    const auto [found, is_new] = numbers.try_emplace(index, keys.size() + 1);
    if (is_new) keys.push_back(index);
    return found->second;
  }

  Strings keys;
  std::map<std::string_view, std::size_t> numbers;
  Strings args;
};

}  // namespace

std::string write_at_once(const TaggedWrite& write) {
  return eval_write(write_lua, with_indexes(write.key, write.indexes), write, write.value, "", 0)
      .request;
}

std::string tag_at_once(std::string_view key, const Strings& indexes) {
  return eval(tag_lua, with_indexes(key, indexes), {}).request;
}

Command claim(const TaggedWrite& write, std::string_view token) {
  return eval_write(claim_lua, {write.key, claim_key(write.key)}, write, token, "", 0);
}

Commands enlist(std::string_view key, std::int64_t ttl_ms, const Strings& indexes) {
  std::map<std::size_t, Strings> by_bucket;
  for (const std::string& index : indexes) {
    Strings& keys = by_bucket[bucket_of(index)];
    keys.insert(keys.end(), {index, agenda_key(bucket_of(index))});
  }
  const std::string ttl = std::to_string(ttl_ms);
  Commands commands;
  for (const auto& [bucket, keys] : by_bucket)
    commands.push_back(eval(enlist_lua, keys, std::array<std::string_view, 2>{key, ttl}));
  return commands;
}

Command commit(const TaggedWrite& write, std::string_view token) {
  return eval_write(commit_lua, {write.key, claim_key(write.key)}, write, write.value, token,
                    flag::writes | (write.condition == "NX" ? flag::hands_off : 0));
}

Command ttl_for_tagging(const std::string& key) {
  return eval("return redis.call('PTTL', KEYS[1])", {key}, {}, flag::reads);
}

int Member::round() const {
  const double low_bits = std::fmod(std::strtod(score.c_str(), nullptr), Verdict::rounds);
  return low_bits >= 0 ? static_cast<int>(low_bits) : 0;
}

void read_members(const std::string& index, std::span<const std::string_view> pairs,
                  std::vector<Member>& members) {
  for (std::size_t i = 0; i + 1 < pairs.size(); i += 2)
    members.push_back({index, std::string(pairs[i]), std::string(pairs[i + 1])});
}

Commands settle(std::span<const Verdict> verdicts, Duration pause, const Strings& visited) {
  std::map<std::size_t, Settlement> by_bucket;
  for (const std::string& index : visited) by_bucket[bucket_of(index)].number_of(index);
  for (const auto& [member, stays, ttl_ms, wait_ms, round] : verdicts) {
    Settlement& part = by_bucket[bucket_of(member.index)];
    part.args.insert(part.args.end(), {std::to_string(part.number_of(member.index)), member.key,
                                       member.score, stays ? std::to_string(ttl_ms) : "",
                                       std::to_string(wait_ms), std::to_string(round)});
  }
  const std::string micros = std::to_string(pause / std::chrono::microseconds(1));
  Commands commands;
  for (const auto& [bucket, part] : by_bucket) {
    std::vector<std::string_view> args{micros};
    args.insert(args.end(), part.args.begin(), part.args.end());
    commands.push_back(eval(settle_lua, part.keys, args));
  }
  return commands;
}

Command take_due(std::size_t bucket) {
  return eval(take_lua, {agenda_key(bucket)}, {});
}

Command read_command(std::initializer_list<std::string_view> words) {
  return {resp::command(words), std::string(words.begin()[1]), {}, flag::reads};
}

}  // namespace nearside::invalidation
