#include <fmt/format.h>

#include "support/relay.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

const std::string bloom_on = rule("bloom: true");

// Reads new absent keys until the filter answers one.
void await_filter(const Nearside& nearside, Conn& client, const std::string& prefix = "") {
  static int serial = 0;
  const long long before = nearside.stat("bloom_hits");
  REQUIRE(eventually([&] {
    client(fmt::format("GET {}probe{}", prefix, ++serial));
    return nearside.stat("bloom_hits") > before;
  }));
}

Strings reads_of(const std::string& prefix, int count) {
  Strings lines;
  for (int i = 0; i < count; ++i) lines.push_back("EXISTS " + prefix + std::to_string(i));
  return lines;
}

bool all_exist(Conn& client, const std::string& prefix, int count) {
  return client.pipeline(reads_of(prefix, count)) ==
         Strings(static_cast<std::size_t>(count), integer(1));
}

}  // namespace

TEST_CASE("absent keys under a prefix are answered locally and present ones never are",
          "[simulated]") {
  Redis redis;
  redis.direct().pipeline(
      {"DEBUG POPULATE 3000 u[*", "SELECT 5", "DEBUG POPULATE 3000 u[*five", "SELECT 0"});
  const Nearside nearside(
      redis.url(), {"rules=[{prefix: 'u[*', bloom: true}, {prefix: 'u[*:plain', bloom: false}]"});
  Conn client = nearside.connect();
  await_filter(nearside, client, "u[*");
  CHECK_THAT(nearside.log(), Contains("ready; 6000 keys"));
  CHECK_THAT(client.text("CACHE.HEALTH"), Contains("tier_bloom:ok"));

  CHECK(client.pipeline(reads_of("u[*absent", 5000)) == Strings(5000, integer(0)));
  CHECK(redis.calls("exists") < 100);
  const long long local = nearside.stat("bloom_hits");
  client.pipeline({"GET other", "GET u[*:plain1", "CACHE.GET u[*x FRESH"});
  CHECK(nearside.stat("bloom_hits") == local);
  CHECK(all_exist(client, "u[*:", 3000));
  client("SWAPDB 0 5");
  CHECK(all_exist(client, "u[*five:", 3000));
}

TEST_CASE("the filter's answers are the bytes that Redis sends for a missing key", "[simulated]") {
  Stack stack({bloom_on});
  for (const std::string protocol : {"2", "3"}) {
    Conn theirs = stack.redis.connect();
    for (Conn* conn : {&stack.client, &theirs}) (*conn)("HELLO " + protocol);
    await_filter(stack.nearside, stack.client);
    const long long before = stack.nearside.stat("bloom_hits");
    for (const char* line : {"GET k",          "MGET k j",
                             "EXISTS k j",     "TYPE k",
                             "STRLEN k",       "GETRANGE k 0 -1",
                             "HGET k f",       "HMGET k f g",
                             "HGETALL k",      "HKEYS k",
                             "HVALS k",        "HLEN k",
                             "HEXISTS k f",    "HSTRLEN k f",
                             "LLEN k",         "LINDEX k 0",
                             "LRANGE k 0 -1",  "SCARD k",
                             "SISMEMBER k m",  "SMISMEMBER k m n",
                             "SMEMBERS k",     "ZCARD k",
                             "ZSCORE k m",     "ZMSCORE k m n",
                             "ZRANK k m",      "ZREVRANK k m",
                             "ZRANGE k 0 1",   "ZREVRANGE k 0 1",
                             "LRANGE k a b",   "ZRANGE k 0 1 NONSENSE",
                             "GETRANGE k 0 x", "ZRANK k m WITHSCORE"}) {
      INFO(line);
      CHECK(stack.client(line) == theirs(line));
    }
    CHECK(stack.nearside.stat("bloom_hits") - before == 29);
  }
}

TEST_CASE("a key is never reported absent after a write that the reader must see", "[simulated]") {
  RelayedStack stack({bloom_on, "cache.max_staleness=1m", "upstream.timeout=1m"});
  auto& [redis, relay, nearside, client] = stack;
  await_filter(nearside, client);
  relay.hold_feeds();
  redis("SET k v");
  SECTION("its own") {
    client("SET k v");
  }
  SECTION("its own script's") {
    client("EVAL \"redis.call('set','k','v')\" 0");
  }
  SECTION("another user's here") {
    nearside.connect().pipeline({"AUTH default x", "SET k v"});
  }
  SECTION("one before a hand-off") {
    client("SET lock 1 NX");
  }
  SECTION("one before CACHE.SYNC") {
    client("CACHE.SYNC");
  }
  CHECK(client("GET k") == bulk("v"));
}

TEST_CASE("a transaction's key is not called absent when its lane drops just behind EXEC",
          "[simulated]") {
  RelayedStack stack({bloom_on, "cache.max_staleness=1m"});
  auto& [redis, relay, nearside, client] = stack;
  redis("ACL SETUSER other on >pw ~* +@all");
  await_filter(nearside, client);
  relay.hold_lanes();  // and the filter's feed
  Conn other = nearside.connect();
  other("AUTH other pw");
  other("GET first");  // which opens its lane
  const long long before = nearside.stat("bloom_hits");
  REQUIRE(eventually(
      [&] { return other("GET absent") == nil && stack.nearside.stat("bloom_hits") > before; }));

  client.send({"MULTI", "SET k v", "EXEC"});
  REQUIRE(eventually([&] { return stack.relay.cut_after(array({ok})); }));
  CHECK(client.read(3) == Strings{ok, queued, array({ok})});
  CHECK(other("GET k") == bulk("v"));
}

TEST_CASE("the filter is not trusted across a gap", "[simulated]") {
  RelayedStack stack({bloom_on, "cache.max_staleness=200ms", "upstream.timeout=1m"});
  auto& [redis, relay, nearside, client] = stack;
  redis.direct().pipeline({"SET reloaded v", "SAVE", "DEL reloaded"});
  await_filter(nearside, client);
  std::string key = "k";
  SECTION("a silent feed") {
    relay.hold_feeds();
    redis("SET k v");
  }
  SECTION("a lost feed") {
    redis.direct().pipeline({"CLIENT KILL TYPE normal", "SET k v"});
  }
  SECTION("keys that are loaded without a word") {
    key = "reloaded";
    redis("CLIENT KILL TYPE normal");
    REQUIRE(eventually([&] {
      return count_of(stack.nearside.log(), "ready; 0 keys") > 0 &&
             stack.nearside.stat("bloom_ready") == 1;
    }));
    redis("DEBUG RELOAD NOSAVE");
  }
  CHECK(eventually([&] { return stack.client("GET " + key) == bulk("v"); }));
  relay.release();
  await_filter(nearside, client);
  CHECK(client("EXISTS " + key) == integer(1));
}

TEST_CASE("a filter is not built from a Redis that is still loading", "[simulated]") {
  Redis redis({"--key-load-delay", "400000", "--loading-process-events-interval-bytes", "1024",
               "--rdbcompression", "no"});
  redis.direct().pipeline({"SETRANGE first 9000 v", "SELECT 1", "SET last v", "SAVE"});
  const Nearside nearside(redis.url() + "/1", {bloom_on});
  Conn client = nearside.connect();
  await_filter(nearside, client);
  redis.stop();
  REQUIRE(eventually([&] { return nearside.stat("bloom_ready") == 0; }));
  redis.start();
  await_filter(nearside, client);
  CHECK(client("GET last") == bulk("v"));
}

TEST_CASE("a busy script does not confirm the filter", "[simulated]") {
  Stack stack({bloom_on, "cache.max_staleness=200ms"}, {"--busy-reply-threshold", "10"});
  await_filter(stack.nearside, stack.client);
  stack.redis.slow_down();
  Conn looper = stack.redis.connect();
  looper.send({"SET k v", "EVAL 'while true do end' 0"});
  CHECK(eventually([&] { return stack.client("GET k").starts_with("-BUSY"); }));
  stack.redis("SCRIPT KILL");
}

TEST_CASE("one deleted key does not wear the filter", "[simulated]") {
  Stack stack({bloom_on});
  await_filter(stack.nearside, stack.client);
  for (int i = 0; i < 1500; ++i) stack.client.pipeline({"SET k 1", "DEL k", "GET k"});
  stack.client("BLPOP q 0.3");
  CHECK_THAT(stack.nearside.log(), !Contains("worn"));
}

TEST_CASE("the filter is rebuilt when it is outgrown or worn", "[simulated]") {
  Stack stack({rule("bloom: {expected_keys: 100}")});
  auto& [redis, nearside, client] = stack;
  const auto stays_local = [&](const std::string& prefix) {
    const long long before = stack.nearside.stat("bloom_hits");
    stack.client.pipeline(reads_of(prefix, 2000));
    stack.client("CACHE.EVICT PATTERN *");
    return stack.nearside.stat("bloom_hits") - before > 1900;
  };
  await_filter(nearside, client);
  redis("DEBUG POPULATE 20000 grown");
  client("CACHE.SYNC");
  CHECK(all_exist(client, "grown:", 20'000));
  CHECK(eventually([&] { return stays_local("absent"); }));
  CHECK_THAT(nearside.log(), Contains("outgrown"));

  redis("EVAL \"for i=0,1999 do redis.call('del','grown:'..i) end\" 0");
  CHECK(eventually([&] { return stays_local("grown:"); }));
  CHECK_THAT(nearside.log(), Contains("deletions have worn it"));
}

TEST_CASE("the filter answers only those whom Redis would answer", "[simulated]") {
  Stack stack({bloom_on}, {"--requirepass", "pw"});
  auto& [redis, nearside, client] = stack;
  nearside.login = "AUTH pw";
  redis.direct().pipeline({"AUTH pw", "ACL SETUSER keys on >pw ~a:* %W~w:* +@all",
                           "ACL SETUSER commands on >pw ~* +@all -get"});
  client("AUTH pw");
  await_filter(nearside, client);
  CHECK_THAT(nearside.connect()("GET absent"), StartsWith("-NOAUTH"));
  Conn other = nearside.connect();
  other("AUTH keys pw");
  await_filter(nearside, other, "a:");
  for (const char* line : {"GET b:1", "GET w:1", "MGET a:1 b:1"})
    CHECK_THAT(other(line), StartsWith("-NOPERM"));
  CHECK_THAT(other.pipeline({"AUTH commands pw", "PING", "GET absent"}).back(),
             StartsWith("-NOPERM"));
}

TEST_CASE("a filter that is built while a slot moves does not deny the keys that have left",
          "[simulated]") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url(), {bloom_on});
  Conn client = nearside.connect();
  const std::string read = GENERATE("GET", "EXISTS", "MGET");
  cluster[0]("SET {b}7 v");
  cluster.begin_move("b", 0, 1);
  cluster.move_key("{b}7", 0, 1);

  // Reading a moved key would tell Nearside of the move anew, so each try waits for a new scan.
  for (int i = 0; i < 5; ++i) {
    const auto scans = [&] {
      return count_of(nearside.log(), fmt::format("{}: ready", cluster[0].port()));
    };
    const std::size_t before = scans();
    cluster[0]("CLIENT KILL TYPE normal");
    for (const Time end = sim::now() + 10s; scans() == before; sim::sleep_for(2ms)) {
      REQUIRE(sim::now() < end);
      client("GET {f}absent");
    }
    for (int j = 0; j < 5; ++j) client("GET {f}absent");
    CHECK(client(read + " {b}7") == cluster[1].direct().pipeline({"ASKING", read + " {b}7"})[1]);
  }
}

TEST_CASE("on a Cluster no key is lost to the filter by a slot move or a failover", "[simulated]") {
  Cluster cluster(true);
  const Nearside nearside(cluster[0].url(), {bloom_on});
  Conn client = nearside.connect();
  for (int i = 0; i < 50; ++i) cluster[2](fmt::format("SET {{a}}{} v", i));
  for (const std::string& key : shard_keys) await_filter(nearside, client, '{' + key + '}');

  cluster.begin_move("a", 2, 0);
  cluster[0].direct().pipeline({"ASKING", "SET {a}new v"});
  CHECK(client.pipeline({"CACHE.SYNC", "GET {a}new"}).back() == bulk("v"));
  cluster.finish_move("a", 2, 0);
  await_filter(nearside, client, "{a}");
  CHECK(all_exist(client, "{a}", 50));

  REQUIRE(cluster[3]("CLUSTER FAILOVER") == ok);
  REQUIRE(eventually([&] { return cluster[3]("SET {b}late v") == ok; }));
  CHECK(eventually([&] { return client("GET {b}late") == bulk("v"); }));
  await_filter(nearside, client, "{b}");
  client("CACHE.EVICT PATTERN *");
  CHECK(all_exist(client, "{a}", 50));
}

}  // namespace nearside::test
