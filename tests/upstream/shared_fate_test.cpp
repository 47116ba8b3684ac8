// One client's habits, or a slow Redis, cost the others no more than they would without Nearside.
#include "support/middlebox.hpp"
#include "support/relay.hpp"
#include "support/topologies.hpp"

namespace nearside::test {

TEST_CASE("a paused write waits for its answer, while others read and keep their hits",
          "[simulated]") {
  Deployment redis(ON_ALL_TOPOLOGIES);
  const Nearside nearside(
      redis.url(), {"upstream.timeout=400ms", "upstream.patience=1m", "cache.max_staleness=100ms"});
  Conn writer = nearside.connect();
  Conn reader = nearside.connect();
  writer("MSET {k}hot v {k}cold v");
  warm(reader, "GET {k}hot");
  for (Redis* primary : redis.primaries()) (*primary)("CLIENT PAUSE 60000 WRITE");

  writer.send({"INCR {k}n"});
  CHECK(reader("GET {k}cold") == bulk("v"));
  sim::sleep_for(900ms);
  CHECK(warm(reader, "GET {k}hot") == bulk("v"));
  CHECK(reader("PING") == pong);
  CHECK_FALSE(writer.has_input());
  CHECK(reader("CLIENT UNPAUSE") == ok);
  CHECK(writer.read() == integer(1));
  CHECK(nearside.stat("upstream_errors") == 0);
}

TEST_CASE_METHOD(Stack, "a transaction of reads that passes a paused write leaves no reply behind",
                 "[simulated]") {
  Conn reader = nearside.connect();
  Conn follower = nearside.connect();
  client("MSET x 1 y 2");
  redis("CLIENT PAUSE 60000 WRITE");
  const long long commands = nearside.stat("commands");
  // Frozen, it takes all three clients' commands in one pass, before any lane is seen to stall.
  nearside.process().freeze();
  client.send({"INCR a"});
  reader.send({"MULTI", "GET x", "GET y", "EXEC"});
  follower.send({"INCR n", "INCR n"});
  nearside.process().thaw();
  CHECK(reader.read(4).back() == array({bulk("1"), bulk("2")}));
  CHECK(nearside.stat("commands") >= commands + 7);
  redis("CLIENT UNPAUSE");
  CHECK(follower.read(2) == Strings{integer(1), integer(2)});
  CHECK(client.read() == integer(1));
}

TEST_CASE_METHOD(Stack, "a client that holds up a lane of its own still fills the cache",
                 "[simulated]") {
  client("GET first");
  redis("CLIENT PAUSE 300 WRITE");
  CHECK(client("INCR n") == integer(1));
  CHECK(client("GET k") == nil);
  CHECK(nearside.stat("entries") == 2);
}

TEST_CASE("a stalled Redis gives late answers, and stale ones no later than the timeout",
          "[simulated]") {
  Stack stack({"upstream.timeout=200ms", "upstream.patience=1m", "cache.max_staleness=50ms",
               "rules=[{prefix: 's:', stale_if_error: 1m}]"});
  stack.redis.direct().pipeline({"SET s:k v", "ACL SETUSER u on >pw ~* +@all"});
  warm(stack.client, "GET s:k");
  stack.redis.process().freeze();
  std::vector<Conn> clients;
  for (const char* line : {"INCR n", "GET k", "AUTH u pw", "WATCH k"})
    clients.emplace_back(stack.nearside.connect()).send({line});

  CHECK(eventually([&] {
    return stack.client("GET s:k") == bulk("v") && stack.nearside.stat("stale_replies") > 0;
  }));
  CHECK_THAT(stack.client.text("CACHE.HEALTH"), Contains("state=silent"));
  sim::sleep_for(600ms);
  stack.redis.process().thaw();
  CHECK(Strings{clients[0].read(), clients[1].read(), clients[2].read(), clients[3].read()} ==
        Strings{integer(1), nil, ok, ok});
}

TEST_CASE("patience ends, and is not spent on a dead link", "[simulated]") {
  SECTION("a frozen Redis") {
    Stack stack({"upstream.timeout=100ms", "upstream.patience=400ms"});
    stack.client("PING");
    stack.redis.process().freeze();
    CHECK_THAT(stack.client("INCR n"), Contains("no reply in 400ms"));
    stack.redis.process().thaw();
  }
  SECTION("a link that swallows replies") {
    RelayedStack stack({"upstream.timeout=1s", "upstream.patience=1h"});
    stack.client("PING");
    stack.relay.hold_lanes();
    CHECK_THAT(stack.client("INCR n"), Contains("no reply in 1s; the outcome is unknown"));
  }
}

TEST_CASE("SCRIPT KILL gets through to a busy Redis, even past an open breaker", "[simulated]") {
  Stack stack({"upstream.timeout=200ms", "upstream.breaker.failures=1",
               GENERATE("upstream.patience=200ms", "upstream.patience=1m")},
              {"--busy-reply-threshold", "800"});
  Conn killer = stack.nearside.connect();
  stack.redis.slow_down();
  stack.client.send({"EVAL \"while true do end\" 0"});
  REQUIRE(eventually([&] { return stack.redis("PING").starts_with("-BUSY"); }));
  CHECK(killer("SCRIPT KILL") == ok);
}

TEST_CASE("during an endless script, other clients are told that Redis is busy", "[simulated]") {
  Stack stack({"upstream.patience=1h"}, {"--busy-reply-threshold", "300"});
  Conn other = stack.nearside.connect();
  stack.client("GET k");
  stack.redis.slow_down();
  stack.client.send({"EVAL \"while true do end\" 0"});
  REQUIRE(eventually([&] { return stack.redis("PING").starts_with("-BUSY"); }));
  CHECK_THAT(other("GET other"), StartsWith("-BUSY"));
  CHECK_THAT(other("INCR n"), StartsWith("-BUSY"));
  CHECK(other("SCRIPT KILL") == ok);
}

TEST_CASE("a large value on a slow link holds up only its reader", "[simulated]") {
  Redis redis;
  Middlebox link(redis.port());
  const Nearside nearside(link.url());
  Conn reader = nearside.connect();
  Conn other = nearside.connect();
  redis("SETRANGE large 8000000 v");
  other("PING");
  for (int round = 1; round <= 2; ++round) {
    link.stall_after(1 << 20);
    reader.send({"GET large"});
    REQUIRE(eventually([&] { return link.stalled() == 1; }));
    // The first time, Nearside takes a moment to notice. The second time, it knows the key.
    if (round == 1) REQUIRE(other("TTL large") == integer(-1));
    if (round == 2) CHECK(nearside.stat("pool_lent") == 1);
    CHECK(other("INCR n") == integer(round));
    link.stall_after(SIZE_MAX);
    CHECK(reader.read().size() > 8'000'000);
    redis("CLIENT KILL TYPE normal");  // so that each connection's count starts anew
    REQUIRE(eventually([&] { return other("TTL absent") == integer(-2); }));
  }
}

TEST_CASE("a value over Redis's output limit breaks the lane only once", "[simulated]") {
  Stack stack({}, {"--client-output-buffer-limit", "normal", "1mb", "0", "0"});
  stack.redis("SETRANGE large 8000000 v");
  // Valkey 9 sends a whole value without a copy, and does not count it.
  const std::string read_large = "GETRANGE large 0 -1";
  CHECK_THAT(stack.client(read_large), StartsWith("-ERR nearside"));
  Conn other = stack.nearside.connect();
  warm(other, "GET k");
  const long long hits = stack.nearside.stat("hits");
  for (int i = 1; i <= 20; ++i) {
    Conn reader = stack.nearside.connect();
    reader.send({read_large});
    CHECK(other.pipeline({"INCR n", "GET k"}) == Strings{integer(i), nil});
    CHECK_THAT(reader.read(), StartsWith("-ERR nearside"));
  }
  CHECK(stack.nearside.stat("hits") == hits + 20);
}

TEST_CASE("many modest replies do not add up to Redis's output limit", "[simulated]") {
  Stack stack({rule(GENERATE("cache: true", "cache: false"))},
              {"--client-output-buffer-limit", "normal", "1mb", "0", "0"});
  std::vector<Conn> clients;
  for (int i = 0; i < 100; ++i) {
    stack.redis(fmt::format("SETRANGE k{} 100000 v", i));
    clients.push_back(stack.nearside.connect());
  }
  REQUIRE(eventually([&] { return stack.redis.calls("config|get") > 0; }));
  stack.client("PING");
  stack.nearside.process().freeze();
  for (std::size_t i = 0; i < clients.size(); ++i)
    clients[i].send({fmt::format("GET k{}", i), "INCR n"});
  stack.nearside.process().thaw();
  for (Conn& client : clients) CHECK_THAT(client.read(2)[1], StartsWith(":"));
  CHECK(stack.nearside.stat("retries") == 0);
}

TEST_CASE("subscribers are limited only by limits.clients", "[simulated]") {
  Stack stack;
  std::vector<Conn> subscribers;
  for (int i = 0; i < 520; ++i)
    REQUIRE_THAT(subscribers.emplace_back(stack.nearside.connect())("SUBSCRIBE c"),
                 StartsWith("*3"));
  CHECK(stack.client("WATCH k") == ok);
}

TEST_CASE("a PUBLISH does not overtake a SUBSCRIBE that came first", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url());
  Conn publisher = nearside.connect();
  publisher("PING");
  for (const Strings& lines :
       {Strings{"SUBSCRIBE a", "PUBLISH a x"}, Strings{"PSUBSCRIBE b*", "PUBLISH bb x"},
        Strings{"SSUBSCRIBE c", "SPUBLISH c x"}}) {
    CAPTURE(lines);
    Conn subscriber = nearside.connect();
    subscriber("CACHE.SYNC");
    nearside.process().freeze();
    subscriber.send({"SET first 1", "CLIENT GETNAME", lines[0]});
    publisher.send({lines[1]});
    nearside.process().thaw();
    CHECK(publisher.read() == integer(1));
  }
}

TEST_CASE_METHOD(Stack, "a subscriber that does not read is closed at Redis's own limit",
                 "[simulated]") {
  redis("CONFIG SET client-output-buffer-limit \"pubsub 4mb 0 0\"");
  client("SUBSCRIBE c");
  const std::string message(10'000, 'm');  // Valkey 9 does not count larger ones
  for (int i = 0; i < 4000; ++i) redis.direct().call({"PUBLISH", "c", message});
  CHECK(redis("PUBLISH c x") == integer(0));
  CHECK(client.read_to_end().size() < 4000 * message.size());
}

TEST_CASE("connections survive something in between that forgets idle ones", "[simulated]") {
  Redis redis;
  redis("ACL SETUSER u on >pw ~* +@all");
  Middlebox firewall(redis.port());
  firewall.forget_after(std::chrono::milliseconds(3500));
  const Nearside nearside(firewall.url(), {"upstream.timeout=1h"});
  Conn client = nearside.connect();
  const Strings lines{"AUTH u pw", "SELECT 0", "WATCH k", "UNWATCH", "SET k v"};
  CHECK(client.pipeline(lines) == Strings(5, ok));
  sim::sleep_for(4500ms);
  CHECK(client.pipeline(lines) == Strings(5, ok));
}

TEST_CASE_METHOD(Stack, "connected clients carry on when Redis takes no more connections",
                 "[simulated]") {
  Conn other = nearside.connect();
  client("PING");
  // The lane and three spares. Each is greeted, and then kept alive.
  REQUIRE(eventually([&] {
    const std::string list = redis("CLIENT LIST");
    return count_of(list, "cmd=hello") + count_of(list, "cmd=ping") >= 4;
  }));
  redis("CONFIG SET maxclients 1");
  CHECK(client.pipeline({"WATCH k", "MULTI", "INCR k", "EXEC"}).back() == array({integer(1)}));
  CHECK(other.pipeline({"SELECT 1", "GET k"}) == Strings{ok, nil});
}

TEST_CASE("limits.idle_timeout closes clients that do nothing, but not those that wait",
          "[simulated]") {
  Stack stack({"limits.idle_timeout=200ms"});
  Conn subscriber = stack.nearside.connect();
  Conn blocked = stack.nearside.connect();
  subscriber("SUBSCRIBE c");
  blocked.send({"BLPOP q 0"});
  Conn leaked = stack.nearside.connect();
  leaked("MULTI");
  CHECK(leaked.read() == closed);
  CHECK(stack.client.read() == closed);
  CHECK(stack.redis("PUBLISH c x") == integer(1));
  stack.redis("RPUSH q job");
  CHECK(blocked.read() == array({bulk("q"), bulk("job")}));
}

TEST_CASE("a client with its replies off is closed when a job fails for it", "[simulated]") {
  Stack stack({"upstream.timeout=200ms", "rules=[{prefix: f, fallback_prefix: o}]"});
  stack.client.send({"CLIENT REPLY OFF", "SET f1 v"});
  REQUIRE(eventually([&] { return stack.redis("EXISTS f1") == integer(1); }));
  stack.redis.process().freeze();
  stack.client.send({"DEL f1"});
  CHECK(stack.client.read() == closed);
  stack.redis.process().thaw();
}

}  // namespace nearside::test
