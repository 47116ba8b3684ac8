// Redis changes under Nearside: its role, its willingness to serve, its need to evict.
#include "support/middlebox.hpp"

namespace nearside::test {

TEST_CASE("a failover behind one address is followed on every kind of connection", "[simulated]") {
  Redis old_primary;
  Redis new_primary;
  Middlebox address(old_primary.port());
  const Nearside nearside(address.url());
  Conn client = nearside.connect();
  Conn subscriber = nearside.connect();
  client.pipeline({"SET k old", "WATCH k", "UNWATCH"});
  subscriber("SUBSCRIBE c");
  warm(client, "GET k");

  new_primary("SET k new");
  address.point_at(new_primary.port());
  old_primary(fmt::format("REPLICAOF 127.0.0.1 {}", free_port()));
  SECTION("at a write, which runs once") {
    CHECK(client("INCR n") == integer(1));
  }
  SECTION("without one") {
    CHECK(eventually([&] { return client("GET k") == bulk("new"); }));
  }
  CHECK(client.pipeline({"WATCH k", "MULTI", "SET w 1", "EXEC"}).back() == array({ok}));
  CHECK(subscriber.read() == closed);
  CHECK_THAT(client.text("CACHE.HEALTH"), StartsWith("status:ok") && Contains("role=primary"));
}

TEST_CASE("connections to an old primary go, even if the lane was lost before it saw the failover",
          "[simulated]") {
  Redis old_primary;
  Redis new_primary;
  Middlebox address(old_primary.port());
  const Nearside nearside(address.url());
  Conn client = nearside.connect();
  client.pipeline({"SET k v", "BLPOP q 0.01"});

  const std::string list = old_primary.direct().text("CLIENT LIST");
  const long long lane = field(list.substr(list.rfind("id=", list.find(" name=nearside"))), "id");
  address.point_at(new_primary.port());
  old_primary.direct().pipeline(
      {fmt::format("CLIENT KILL ID {}", lane), fmt::format("REPLICAOF 127.0.0.1 {}", free_port())});
  REQUIRE(eventually([&] { return client("SET k v") == ok; }));
  const std::string line = GENERATE("BLPOP q 0.01", "BZPOPMIN z 0.01", "BLMOVE q r LEFT LEFT 0.01");
  CHECK(eventually([&] { return client(line) == new_primary(line); }));
}

TEST_CASE("an address that leads to a replica gets its errors, until it leads to a primary",
          "[simulated]") {
  Redis replica({"--replicaof", "127.0.0.1", std::to_string(free_port())});
  Redis primary;
  Middlebox address(replica.port());
  const Nearside nearside(address.url());
  Conn client = nearside.connect();
  warm(client, "GET k");
  CHECK_THAT(client.text("CACHE.HEALTH"), StartsWith("status:ok") && Contains("role=replica"));

  const std::size_t before = address.accepted();
  const Time began = read_clock();
  for (int i = 0; i < 200; ++i) REQUIRE(client("SET k v") == replica("SET k v"));
  const auto allowed =
      static_cast<std::size_t>((read_clock() - began) / std::chrono::milliseconds(250)) + 8;
  CHECK(address.accepted() - before <= allowed);
  CHECK_THAT(client.text("CACHE.HEALTH"),
             StartsWith("status:degraded") && Contains("role=replica"));

  address.point_at(primary.port());
  CHECK(eventually([&] { return client("SET k v") == ok; }));
}

TEST_CASE("a read is not answered ahead of a refused write that is sent again", "[simulated]") {
  Redis old_primary;
  Redis new_primary;
  Middlebox address(old_primary.port());
  const Nearside nearside(address.url());
  Conn client = nearside.connect();
  client("SET k old");
  address.point_at(new_primary.port());
  old_primary(fmt::format("REPLICAOF 127.0.0.1 {}", free_port()));
  SECTION("one that was sent with it keeps the write from being sent again") {
    CHECK(client.pipeline({"SET k new", "GET k"}) == Strings{old_primary("SET k x"), bulk("old")});
    CHECK(eventually([&] { return client("GET k") == nil; }));
    CHECK(new_primary.calls("set") == 0);
  }
  SECTION("one that comes later waits for it") {
    new_primary.process().freeze();
    client.send({"SET k new"});
    REQUIRE(eventually([&] { return nearside.stat("retries") == 1; }));
    client.send({"GET k"});
    CHECK_FALSE(client.has_input());
    new_primary.process().thaw();
    CHECK(client.read(2) == Strings{ok, bulk("new")});
    CHECK(new_primary.calls("set") == 1);
  }
}

TEST_CASE_METHOD(Stack, "a script that only says READONLY closes nobody's connection",
                 "[simulated]") {
  Conn watcher = nearside.connect();
  watcher("WATCH k");
  const long long connections = redis.info("total_connections_received");
  client("EVAL \"return redis.error_reply('READONLY account is frozen')\" 0");
  REQUIRE(eventually([&] { return redis.info("total_connections_received") > connections; }));
  CHECK(client.pipeline({"SET a 1", "SET b 1"}) == Strings{ok, ok});
  CHECK(watcher.pipeline({"MULTI", "INCR n", "EXEC"}).back() == array({integer(1)}));
}

TEST_CASE("what Redis would refuse with MASTERDOWN is no hit", "[simulated]") {
  const std::string level = GENERATE("strict", "causal");
  Stack stack(
      {"rules=[{prefix: '', consistency: " + level + "}, {prefix: 's:', stale_if_error: 1m}]"},
      {"--replica-serve-stale-data", "no"});
  stack.redis("MSET k v s:k v");
  for (const char* line : {"GET k", "GET s:k"}) warm(stack.client, line);
  stack.redis(fmt::format("REPLICAOF 127.0.0.1 {}", free_port()));
  const std::string refusal = stack.redis("GET k");
  if (level == "strict") CHECK(stack.client("GET k") == refusal);
  // INFO succeeds, and must not make the lane look fit.
  CHECK(eventually(
      [&] { return stack.client.pipeline({"INFO server", "GET k"}).back() == refusal; }));
  for (int i = 0; i < 20; ++i)
    CHECK(stack.client.pipeline({"INFO server", "GET k"}).back() == refusal);
  CHECK(stack.client("GET s:k") == bulk("v"));

  stack.redis("REPLICAOF NO ONE");
  CHECK(warm(stack.client, "GET k") == bulk("v"));
}

TEST_CASE("Redis hears of hot keys, but only while it evicts by use", "[simulated]") {
  Stack stack;
  Strings reads;
  for (int i = 0; i < 100; ++i) {
    stack.redis(fmt::format("SET hot:{} v", i));
    reads.push_back(fmt::format("GET hot:{}", i));
    warm(stack.client, reads.back());
  }
  REQUIRE(eventually([&] { return stack.client.pipeline(reads), stack.redis.calls("info") > 0; }));
  CHECK(stack.redis.calls("touch") == 0);

  stack.redis("CONFIG SET maxmemory 100mb maxmemory-policy allkeys-lfu");
  const long long hits = stack.nearside.stat("hits");
  const long long lookups = stack.redis.info("keyspace_hits");
  const auto has_heard_enough = [&] {
    for (int i = 0; i < 10; ++i) stack.client.pipeline(reads);
    return stack.redis.info("keyspace_hits") - lookups > 1000;
  };
  CHECK(eventually(has_heard_enough));
  CHECK(stack.redis.info("keyspace_hits") - lookups <= (stack.nearside.stat("hits") - hits) / 10);
  int known = 0;
  for (int i = 0; i < 100; ++i)
    known += stack.redis.direct().number(fmt::format("OBJECT FREQ hot:{}", i)) > 0 ? 1 : 0;
  CHECK(known >= 80);
}

}  // namespace nearside::test
