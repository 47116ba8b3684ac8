#include "nearside/refill/lease_scripts.hpp"

#include <algorithm>

#include "nearside/base/text.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/request_scanner.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::refill {
namespace {

using invalidation::eval;
using invalidation::lease_key;
using invalidation::life_key;

// A token, the value's SHA-1, and the lease's TTL from which on that value has expired.
constexpr std::size_t token_size = 32;
constexpr std::size_t head_size = token_size + 40 + 12;

// All take the key, its life record and its lease.
const std::string take_lua = R"(
local call = redis.call
local value, lease, ttl = call('GET', KEYS[1]), call('GET', KEYS[3]), call('PTTL', KEYS[1])
local mark = lease and lease:sub(1, 6)
if mark == 'absent' and value or mark == 'failed' and (value or ARGV[5] == '') then
  call('DEL', KEYS[3])
  lease, mark = false, false
end
local state = value and 'hit' or (mark == 'absent' or mark == 'failed') and mark or 'busy'
if not lease and (not value or ttl >= 0 and ttl <= tonumber(ARGV[4])) then
  local gone_at = math.max(-1, ARGV[2] - (value and ttl - 2 or 0))
  call('SET', KEYS[3], string.format('%s%40s%12d', ARGV[1], value and redis.sha1hex(value) or '',
       gone_at) .. ARGV[3], 'PX', ARGV[2])
  state = value and 'refresh' or 'miss'
end
return {state, value, ttl, call('PTTL', KEYS[3]), lease, call('GETRANGE', KEYS[2], 0, )" +
                             std::to_string(Life::longest_head) + "), call('PTTL', KEYS[2])}";

// It ends the lease. `is_unchanged` says whether the key is as it was then, or has only expired.
const std::string redeem_lua = R"(
local lease = redis.call('GET', KEYS[3])
if not lease or #ARGV[4] ~= 32 or lease:sub(1, 32) ~= ARGV[4] then return false end
local value = redis.pcall('GET', KEYS[1])
local is_unchanged = type(value) == 'string' and redis.sha1hex(value) == lease:sub(33, 72) or
                     not value and redis.call('PTTL', KEYS[3]) <= tonumber(lease:sub(73, 84))
redis.call('DEL', KEYS[3])
)";

const std::string end_lua = redeem_lua + R"(
if ARGV[1] == 'absent' then
  if not is_unchanged then return false end
  redis.call('UNLINK', KEYS[1], KEYS[2])
end
if ARGV[2] ~= '0' then redis.call('SET', KEYS[3], ARGV[1] .. ARGV[4] .. ARGV[3], 'PX', ARGV[2]) end
return 1
)";

const std::string revoke_lua = R"(
local lease = redis.call('GET', KEYS[1]) or ''
if lease:sub(1, 32) == ARGV[1] or lease == 'absent' .. ARGV[1] then redis.call('DEL', KEYS[1]) end
)";

Strings keys_for(const std::string& key) {
  return {key, life_key(key), lease_key(key)};
}

}  // namespace

Command take_lease(const LeaseRequest& request, std::string_view token) {
  const std::string lease_ms = std::to_string(request.lease_ms);
  const std::string below = std::to_string(request.refresh_below_ms);
  std::vector<std::string_view> terms{lease_ms};
  terms.insert(terms.end(), request.indexes.begin(), request.indexes.end());
  const std::string encoded = resp::command(terms);
  return eval(take_lua, keys_for(request.key),
              std::array<std::string_view, 5>{token, lease_ms, encoded, below,
                                              request.has_waited ? "1" : ""});
}

LeaseResult read_lease_result(std::string_view reply) {
  constexpr std::array<std::string_view, 6> states{"hit",    "miss",   "refresh",
                                                   "absent", "failed", "busy"};
  const auto parts = resp::elements_of(reply);
  const auto number = [&](std::size_t i) { return resp::integer_of(parts.at(i)).value_or(0); };
  LeaseResult found{.state = static_cast<LeaseResult::State>(
                        std::ranges::find(states, resp::text_of(parts.at(0))) - states.begin()),
                    .ttl_ms = number(2),
                    .lease_left_ms = std::max<std::int64_t>(number(3), 0),
                    .lease = std::string(resp::text_of(parts.at(4))),
                    .life = Life::parse(resp::text_of(parts.at(5)))};
  if (!resp::is_null(parts[1])) found.value = resp::text_of(parts[1]);
  if (found.life && std::abs(number(6) - found.life->backup_ms - found.ttl_ms) > Life::slack_ms)
    found.life.reset();
  return found;
}

std::string failure_in(std::string_view lease) {
  return printable(lease.substr(std::min(lease.size(), failed_mark.size() + token_size)));
}

std::optional<Terms> read_terms(std::string_view lease, std::string_view token) {
  if (token.size() != token_size || !lease.starts_with(token) || lease.size() <= head_size)
    return std::nullopt;
  resp::Request request;
  if (resp::RequestScanner().scan(lease.substr(head_size), {}, request) != resp::Scan::complete ||
      request.args.empty()) {
    return std::nullopt;
  }
  Terms terms{parse_integer(request.args[0]).value_or(0),
              {request.args.begin() + 1, request.args.end()}};
  std::erase_if(terms.indexes, std::not_fn(invalidation::is_index));
  return terms;
}

Command write_under_lease(const TaggedWrite& write, std::string_view token) {
  return write_guarded(redeem_lua + "if not is_unchanged then return false end", write,
                       lease_key(write.key), token);
}

Command end_lease(const std::string& key, std::string_view token, std::string_view mark,
                  std::int64_t mark_ms, std::string_view text) {
  const std::string ms = std::to_string(mark_ms);
  return eval(end_lua, keys_for(key), std::array<std::string_view, 4>{mark, ms, text, token},
              mark == absent_mark ? command::flag::writes : 0);
}

Command revoke_lease(const std::string& key, std::string_view token) {
  return eval(revoke_lua, {lease_key(key)}, std::array<std::string_view, 1>{token});
}

}  // namespace nearside::refill
