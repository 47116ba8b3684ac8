#include "nearside/invalidation/index_scripts.hpp"

#include <cmath>
#include <cstdlib>
#include <map>

#include "lua.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::invalidation {
namespace {

namespace flag = command::flag;

const std::string tag_lua = add_lua + R"(
local ttl = call('PTTL', KEYS[1])
if ttl == -2 then return 0 end
add_to_all(2, KEYS[1], ttl)
return 1
)";

const std::string enlist_lua = add_lua + "add_to_all(1, ARGV[1], tonumber(ARGV[2])) return 1";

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

Command eval(std::string_view script, const Strings& keys, resp::Args args, command::Flags flags) {
  const std::string count = std::to_string(keys.size());
  std::vector<std::string_view> words{"EVAL", script, count};
  words.insert(words.end(), keys.begin(), keys.end());
  words.insert(words.end(), args.begin(), args.end());
  return {resp::command(words), keys[0], {}, flags};
}

Strings with_agendas(const Strings& indexes) {
  Strings keys;
  for (const std::string& index : indexes)
    keys.insert(keys.end(), {index, agenda_key(bucket_of(index))});
  return keys;
}

std::string tag_at_once(std::string_view key, const Strings& indexes) {
  Strings keys = with_agendas(indexes);
  keys.emplace(keys.begin(), key);
  return eval(tag_lua, keys, {}).request;
}

// On a Cluster each key gets a command, since one with several fails while their slot moves.
Commands unlinks(std::span<const std::string> keys, bool on_cluster, command::Flags flags) {
  const std::size_t step = on_cluster ? 1 : 256;
  Commands commands;
  for (std::size_t first = 0; first < keys.size(); first += step) {
    const auto some = keys.subspan(first, std::min(step, keys.size() - first));
    std::vector<std::string_view> words{"UNLINK"};
    words.insert(words.end(), some.begin(), some.end());
    commands.push_back({resp::command(words), some[0], {}, flags});
  }
  return commands;
}

Commands revocations(std::span<const std::string> keys, bool on_cluster) {
  Strings names;
  for (const std::string& key : keys) names.insert(names.end(), {lease_key(key), life_key(key)});
  return unlinks(names, on_cluster, 0);
}

Commands enlist(std::string_view key, std::int64_t ttl_ms, const Strings& indexes) {
  std::map<std::size_t, Strings> by_bucket;
  for (const std::string& index : indexes) by_bucket[bucket_of(index)].push_back(index);
  const std::string ttl = std::to_string(ttl_ms);
  Commands commands;
  for (const auto& [bucket, some] : by_bucket)
    commands.push_back(
        eval(enlist_lua, with_agendas(some), std::array<std::string_view, 2>{key, ttl}));
  return commands;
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
