// Lua that several scripts begin with.
#pragma once

#include "nearside/invalidation/index_scripts.hpp"

namespace nearside::invalidation {

inline const std::string clock_lua = R"(
local call, time = redis.call, redis.call('TIME')
local now = time[1] * 1e6 + time[2]
)";

// An index outlives a member by ten seconds, which is longer than a claim lasts. A large one gets
// more, so that it is pruned before Redis would free it in one long pause.
inline const std::string add_lua = clock_lua + R"(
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

// The KEYS that add_to_all() takes.
Strings with_agendas(const Strings& indexes);

}  // namespace nearside::invalidation
