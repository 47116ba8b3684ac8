#include "nearside/resp/reader.hpp"
#include "support/topologies.hpp"

namespace nearside::test {

TEST_CASE("CACHE.WARM loads the strings that match and may be cached", "[simulated]") {
  Stack stack({"rules=[{prefix: 'u:no', cache: false}]", "cache.max_entry_size=1KiB"});
  auto& [redis, nearside, client] = stack;
  redis.direct().pipeline({"DEBUG POPULATE 2000 u", "DEBUG POPULATE 50 other", "HSET u:hash f v",
                           "SET u:no v", "SETRANGE u:big 5000 v"});
  CHECK(client("CACHE.WARM u:*") == integer(2000));
  CHECK(redis.calls("get") == 2000);
  CHECK(client("GET u:1999") == bulk("value:1999"));
  CHECK(nearside.stat("hits") == 1);
  CHECK_THAT(nearside.log(), Contains("warmed 'u:*': 2000 keys"));
  redis("SET u:7 new");
  CHECK(client.pipeline({"CACHE.SYNC", "GET u:7"}).back() == bulk("new"));
}

TEST_CASE("CACHE.WARM stops when the cache is full and acts as its caller", "[simulated]") {
  Stack stack({"cache.max_memory=256KiB"});
  auto& [redis, nearside, client] = stack;
  redis.direct().pipeline({"DEBUG POPULATE 20000 u 100", "SET a:1 v",
                           "ACL SETUSER a on >pw ~a:* +@all",
                           "ACL SETUSER b on >pw ~* +@all -scan"});
  CHECK(client.number("CACHE.WARM *") == Approx(1400).margin(200));
  CHECK(redis.calls("get") < 1700);
  CHECK(client.pipeline({"AUTH a pw", "CACHE.WARM *"}).back() == integer(1));
  CHECK_THAT(client.pipeline({"AUTH b pw", "CACHE.WARM *"}).back(), StartsWith("-NOPERM"));
}

TEST_CASE("CACHE.WARM loads no more than a share holds", "[simulated]") {
  Stack stack({"rules=[{prefix: 'b:', max_entries: 300}]"});
  stack.redis("DEBUG POPULATE 3000 b");
  CHECK(stack.client("CACHE.WARM *") == integer(300));
  CHECK(stack.redis.calls("get") == 300);
}

TEST_CASE("a rule with warm is loaded once Redis is up", "[simulated]") {
  Redis redis;
  redis.direct().pipeline(
      {"DEBUG POPULATE 300 w*", "DEBUG POPULATE 300 wx", "DEBUG POPULATE 300 w*:cold", "SAVE"});
  redis.stop();
  const Nearside nearside(redis.url(),
                          {"rules=[{prefix: 'w*', warm: true}, {prefix: 'w*:cold', warm: false}]"});
  redis.start();
  CHECK(eventually([&] { return count_of(nearside.log(), "warmed") == 1; }));
  CHECK(nearside.stat("entries") == 300);
}

TEST_CASE("CACHE.WARM covers a whole Cluster", "[simulated]") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  client("MSET a 1 b 2 c 3");
  CHECK(client("CACHE.WARM ?") == integer(3));
  CHECK(client("CACHE.KEYS *") == array({bulk("a"), bulk("b"), bulk("c")}));
}

TEST_CASE("a hot entry is fetched anew before max_age and a cold one is not", "[simulated]") {
  const std::string read = GENERATE("GET hot", "MGET hot", "HGETALL hot");
  Stack stack({rule("max_age: 1500ms")});
  auto& [redis, nearside, client] = stack;
  redis(read[0] == 'H' ? "HSET hot f v" : "SET hot v");
  client.pipeline({"ACL SETUSER most on >pw ~* +@all -flushall", "AUTH most pw", "GET cold", read});
  REQUIRE(eventually([&] { return stack.client(read), stack.nearside.stat("refreshes") == 2; }));
  CHECK(nearside.stat("misses") == 2);
  CHECK(client("CACHE.KEYS *") == array({bulk("hot")}));
}

}  // namespace nearside::test
