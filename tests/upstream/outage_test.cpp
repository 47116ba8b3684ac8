// The breaker, retries, stale_if_error, the rate limit and read_only, in front of one Redis.
#include "nearside/base/clock.hpp"
#include "support/relay.hpp"

namespace nearside::test {
namespace {

bool health_has(Conn& client, const std::string& part) {
  return count_of(client.text("CACHE.HEALTH"), part) > 0;
}

}  // namespace

TEST_CASE("the breaker fails commands fast and closes by itself", "[simulated]") {
  Stack stack({"upstream.timeout=300ms"});
  auto& [redis, nearside, client] = stack;
  client("TIME");
  CHECK_THAT(client.text("CACHE.HEALTH"),
             StartsWith("status:ok\r\ntopology:standalone\r\n") &&
                 Contains("role=primary,state=up,breaker=closed,round_trip_us="));
  redis.process().freeze();
  client.pipeline(Strings(5, "INCR n"));
  CHECK_THAT(client("INCR n"), Contains("(circuit breaker open); the command was not sent"));
  CHECK_THAT(client.text("CACHE.HEALTH"),
             StartsWith("status:down") && Contains("state=down,breaker=open"));
  redis.process().thaw();
  CHECK(eventually([&] { return health_has(stack.client, "breaker=closed"); }));
  CHECK(client.number("INCR n") <= 6);
}

TEST_CASE_METHOD(RelayedStack, "reads are sent again when their connection is lost",
                 "[simulated]") {
  redis.direct().pipeline({"MSET a 1 b 2", "SADD s m"});
  client("TIME");
  relay.hold_lanes();
  client.send({"GET a", "MGET a b", "SRANDMEMBER s"});
  REQUIRE(eventually([&] { return redis.calls("srandmember") == 1; }));
  relay.cut_lanes();
  CHECK(client.read(3) == Strings{bulk("1"), array({bulk("1"), bulk("2")}), bulk("m")});
  CHECK(nearside.stat("retries") == 3);
}

TEST_CASE("a read that times out on a dead link is answered on a new one", "[simulated]") {
  RelayedStack stack({"upstream.timeout=500ms"});
  stack.client("SET k v");
  stack.relay.hold_lanes();
  CHECK(stack.client.pipeline(Strings(8, "GETRANGE k 0 0")) == Strings(8, bulk("v")));
}

TEST_CASE_METHOD(RelayedStack, "a read is not sent again behind a later write that may have run",
                 "[simulated]") {
  client("SET k old");
  relay.hold_lanes();
  client.send({"GET k", "SET k new", "GET k"});
  REQUIRE(eventually([&] { return redis.calls("get") == 2; }));
  relay.cut_lanes();
  CHECK_THAT(client.read(), StartsWith("-ERR nearside"));
  CHECK_THAT(client.read(), Contains("the outcome is unknown"));
  CHECK(client.read() == bulk("new"));
}

TEST_CASE("stale_if_error serves what was last known and nothing known to be wrong",
          "[simulated]") {
  Stack stack({"rules=[{prefix: 's:', stale_if_error: 1m}]"});
  auto& [redis, nearside, client] = stack;
  redis("MSET s:kept v s:deleted v s:own v s:scripted v s:expiring v other v");
  for (const char* line : {"GET s:kept", "GET s:deleted", "GET s:own", "GET other", "GET s:absent"})
    warm(client, line);
  redis("DEL s:deleted");
  client("APPEND s:own new");
  client("HELLO 2");
  redis("PEXPIRE s:expiring 300");
  const Time expired = read_clock() + 302ms;
  client.pipeline({"TIME", "GET s:expiring"});
  redis.stop();
  sim::sleep_until(expired);

  CHECK(client("GET s:kept") == bulk("v"));
  CHECK(client("MGET s:kept s:absent") == array({bulk("v"), nil}));
  CHECK(client("CACHE.GET other STALE 60000") == bulk("v"));
  for (const char* line :
       {"GET s:deleted", "GET s:own", "GET s:expiring", "GET other", "MGET s:kept other",
        "CACHE.GET s:kept FRESH", "CACHE.GET s:kept STALE 1"}) {
    INFO(line);
    CHECK_THAT(client(line), StartsWith("-ERR nearside"));
  }
  CHECK(nearside.stat("stale_replies") == 3);
  CHECK(nearside.connect().pipeline({"HELLO 2", "GET s:kept"}).back() == bulk("v"));

  redis.start();
  CHECK(eventually([&] { return stack.client("GET s:kept") == nil; }));
}

TEST_CASE("stale data is served through a freeze but not after an own script or for too long",
          "[simulated]") {
  Stack stack({"upstream.timeout=300ms", "cache.max_staleness=50ms", rule("stale_if_error: 3s")});
  auto& [redis, nearside, client] = stack;
  redis("MSET a v b v");
  for (const char* line : {"GET a", "GET b"}) warm(client, line);
  redis.process().freeze();
  CHECK_THAT(client("EVAL \"redis.call('del',KEYS[1])\" 1 b"), Contains("the outcome is unknown"));
  CHECK(client("GET a") == bulk("v"));
  CHECK_THAT(client("GET b"), StartsWith("-ERR nearside"));
  CHECK(eventually([&] { return stack.client("GET a").starts_with("-ERR nearside"); }));
  redis.process().thaw();
}

TEST_CASE("nothing stale is served inside a transaction", "[simulated]") {
  Stack stack({"upstream.timeout=1s", rule("stale_if_error: 1m")});
  auto& [redis, nearside, client] = stack;
  redis("SET k v");
  warm(client, "GET k");
  client("MULTI");
  redis.process().freeze();
  CHECK_THAT(nearside.connect()("INCR n"), Contains("no reply"));
  client.send({"GET k"});
  Conn other = nearside.connect();
  CHECK(other("GET k") == bulk("v"));
  redis.process().thaw();
  CHECK(client.read() == queued);
  client("DISCARD");
}

TEST_CASE("a password that was changed before an outage admits nobody during it", "[simulated]") {
  Stack stack({rule("stale_if_error: 1m")});
  auto& [redis, nearside, client] = stack;
  redis("ACL SETUSER u on >old ~* +@all");
  client("AUTH u old");
  warm(client, "GET k");
  redis("ACL SETUSER u resetpass >new");
  REQUIRE(eventually([&] { return stack.nearside.stat("entries") == 0; }));
  redis.stop();
  CHECK_THAT(nearside.connect()("AUTH u old"), StartsWith("-ERR nearside"));
}

TEST_CASE("limits.upstream_rate holds commands back but not hits", "[simulated]") {
  Stack stack({"limits.upstream_rate=200"});
  warm(stack.client, "GET k");
  const Time start = read_clock();
  CHECK(stack.client.pipeline(Strings(80, "INCR n")).back() == integer(80));
  CHECK(read_clock() - start >= 290ms);  // a burst of 20, then one each 5 ms
  const long long limited = stack.nearside.stat("rate_limited");
  CHECK(limited > 0);
  CHECK(stack.client.pipeline(Strings(5000, "GET k")).back() == nil);
  CHECK(stack.nearside.stat("rate_limited") == limited);
}

TEST_CASE("upstream.read_only refuses every way to write", "[simulated]") {
  Stack stack({"upstream.read_only=true"});
  auto& [redis, nearside, client] = stack;
  redis.direct().pipeline({"SET k v", "RPUSH l 1"});
  redis.direct().call(
      {"FUNCTION", "LOAD",
       "#!lua name=l\nredis.register_function('f', function() redis.call('del','k') end)"});
  const std::string sha = redis.direct().text("SCRIPT LOAD \"return redis.call('del','k')\"");
  const long long changes = redis.info("rdb_changes_since_last_save");
  for (const char* line :
       {"SET k w", "DEL k", "GETEX k PERSIST", "BLPOP l 1", "FLUSHALL", "SORT l STORE k",
        "SWAPDB 0 1", "FUNCTION FLUSH", "DEBUG POPULATE 1", "JSON.SET k $ 1", "SYNC"}) {
    INFO(line);
    CHECK_THAT(client(line), StartsWith("-READONLY"));
  }
  for (const std::string& line :
       Strings{"EVAL \"return redis.call('del','k')\" 0", "EVALSHA " + sha + " 0", "FCALL f 0"}) {
    CHECK_THAT(client(line), StartsWith("-ERR") && Contains("rite"));
  }
  CHECK(client("FUNCTION") == redis("FUNCTION"));
  const Strings replies = client.pipeline({"MULTI", "GET k", "DEL k", "EXEC"});
  CHECK_THAT(replies[2], StartsWith("-READONLY"));
  CHECK_THAT(replies[3], StartsWith("-EXECABORT"));
  CHECK(client.pipeline({"GET k", "SORT l", "EVAL \"return redis.call('get','k')\" 0",
                         "PUBLISH c m", "MULTI", "GET k", "EXEC"}) ==
        Strings{bulk("v"), array({bulk("1")}), bulk("v"), integer(0), ok, queued,
                array({bulk("v")})});
  CHECK(redis.info("rdb_changes_since_last_save") == changes);
}

}  // namespace nearside::test
