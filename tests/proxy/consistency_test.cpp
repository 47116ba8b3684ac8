// A relay keeps invalidations back, so a read that skipped its barrier would give the old value.
#include "nearside/base/clock.hpp"
#include "support/relay.hpp"

namespace nearside::test {
namespace {

struct Lagging : RelayedStack {
  explicit Lagging(const std::string& level = "causal")
      : RelayedStack(
            {"cache.max_staleness=1m", "upstream.timeout=1m", rule("consistency: " + level)}) {
    redis("SET k old");
    warm(client, "GET k");
    relay.hold_lanes();
  }

  // Sends a read, and lets the lane through once Nearside has dealt with it or set it aside.
  std::string read_k(Conn& reader) {
    const auto attempts = [&] {
      return nearside.stat("hits") + nearside.stat("misses") + nearside.stat("barrier_waits");
    };
    const long long before = attempts();
    reader.send({"GET k"});
    REQUIRE(eventually([&] { return attempts() > before; }));
    relay.release();
    return reader.read();
  }

  Conn other = nearside.connect();
};

}  // namespace

TEST_CASE_METHOD(Stack, "a read pipelined behind a write sees it", "[simulated]") {
  Strings lines;
  Strings expected;
  for (int i = 0; i < 10'000; ++i) {
    const std::string value = std::to_string(i);
    lines.insert(lines.end(), {"SET k " + value, "GET k", "DEL k", "GET k"});
    expected.insert(expected.end(), {ok, bulk(value), integer(1), nil});
  }
  CHECK((client.pipeline(lines) == expected));
}

TEST_CASE("an answered write is seen by every connection at every level", "[simulated]") {
  const Strings writes = GENERATE(values<Strings>({
      {"SET k new"},
      {"EVAL \"redis.call('set','k','new')\" 0"},
      {"MULTI", "SET k new", "EXEC"},
      {"WATCH x", "SET k new", "UNWATCH"},
      {"SELECT 1", "SET k new", "COPY k k DB 0 REPLACE"},
      {"SELECT 1", "EVAL \"redis.call('select',0) redis.call('set','k','new')\" 0"},
  }));
  CAPTURE(writes);
  Lagging stack("bounded");
  // The writer has another identity, and so another lane, which is let through.
  REQUIRE(stack.other("AUTH default x") == ok);
  for (const std::string& write : writes) stack.other(write);
  CHECK(stack.read_k(stack.client) == bulk("new"));
}

TEST_CASE("a read behind an unanswered write or hand-off goes to Redis", "[simulated]") {
  const Strings before = GENERATE(values<Strings>({{"SET k new"},
                                                   {"SET lock 1 NX"},
                                                   {"LPOP q"},
                                                   {"EVAL 'return 1' 0"},
                                                   {"MULTI", "PING", "EXEC"}}));
  CAPTURE(before);
  Lagging stack;
  stack.redis("SET k new");
  stack.client.send(before);
  if (before[0] == "MULTI") REQUIRE(eventually([&] { return stack.redis.calls("exec") == 1; }));
  stack.client.send({"GET k"});
  REQUIRE(eventually([&] { return stack.nearside.stat("misses_barrier") == 1; }));
  stack.relay.release();
  CHECK(stack.client.read(before.size() + 1).back() == bulk("new"));
}

TEST_CASE_METHOD(Lagging, "a fetch that a write overtook fills nothing and is not joined",
                 "[simulated]") {
  redis("SET j old");
  client.send({"GET j"});
  REQUIRE(eventually([&] { return count_of(relay.held(), "old") == 1; }));
  CHECK(other.pipeline({"AUTH default x", "SET j new"}) == Strings{ok, ok});
  Conn late = nearside.connect();
  late.send({"GET j"});
  REQUIRE(eventually([&] { return count_of(relay.held(), "new") == 1; }));
  relay.release();
  CHECK(client.read() == bulk("old"));
  CHECK(late.read() == bulk("new"));
}

TEST_CASE("after a hand-off no read is older than it", "[simulated]") {
  const std::string level = GENERATE("causal", "bounded");
  const std::string hand_off = GENERATE("BLPOP q 0", "SET lock 1 NX", "SPOP s", "XREAD STREAMS x 0",
                                        "EVAL_RO 'return 1' 0", "SUBSCRIBE c");
  CAPTURE(level, hand_off);
  Lagging stack(level);
  stack.redis.direct().pipeline({"SET k new", "SADD s 1", "XADD x 1-1 f v"});
  stack.other("AUTH default x");
  if (hand_off.starts_with("BLPOP")) stack.redis("LPUSH q job");
  stack.other(hand_off);
  if (hand_off.starts_with("SUBSCRIBE")) {
    stack.redis("PUBLISH c changed");
    stack.other.read();
  }
  // A blocking pop is also an own write, which binds every level.
  const bool waits = level == "causal" || hand_off.starts_with("BLPOP");
  CHECK(stack.read_k(stack.client) == bulk(waits ? "new" : "old"));
}

TEST_CASE_METHOD(Lagging, "a lock that was not taken holds no read back", "[simulated]") {
  redis("SET lock 1");
  CHECK(other.pipeline({"AUTH default x", "SET lock 2 NX", "BLPOP q 0.01"}) ==
        Strings{ok, nil, "*-1\r\n"});
  CHECK(client("GET k") == bulk("old"));
}

TEST_CASE("CACHE.SYNC and CACHE.GET FRESH see a write that is not yet announced", "[simulated]") {
  Lagging stack("bounded");
  stack.redis("SET k new");
  CHECK(stack.client("CACHE.GET k") == bulk("old"));
  SECTION("SYNC") {
    CHECK(stack.other("CACHE.SYNC") == ok);
    CHECK(stack.read_k(stack.client) == bulk("new"));
  }
  SECTION("FRESH") {
    stack.client.send({"CACHE.GET k FRESH"});
    REQUIRE(eventually([&] { return stack.redis.calls("get") == 2; }));
    stack.relay.release();
    CHECK(stack.client.read() == bulk("new"));
  }
}

TEST_CASE("a strict read sees every completed write and spares Redis the read", "[simulated]") {
  Lagging stack("strict");
  stack.redis("SET k new");
  CHECK(stack.read_k(stack.client) == bulk("new"));
  warm(stack.client, "GET k");
  stack.redis("CONFIG RESETSTAT");
  CHECK(stack.client.pipeline(Strings(50, "GET k")) == Strings(50, bulk("new")));
  CHECK(stack.redis.calls("get") == 0);
  CHECK(stack.redis.calls("ping") < 5);
}

TEST_CASE("no hit is staler than max_staleness when the link dies silently", "[simulated]") {
  RelayedStack stack({"cache.max_staleness=100ms", "upstream.timeout=500ms"});
  stack.redis("SET k old");
  warm(stack.client, "GET k");
  stack.relay.hold_lanes();
  stack.redis("SET k new");
  const Time stale = read_clock() + 100ms;
  sim::sleep_until(stale);
  CHECK(stack.client("GET k") == bulk("new"));
}

TEST_CASE_METHOD(Stack, "entries go with the connection that tracked them", "[simulated]") {
  redis("SET k old");
  warm(client, "GET k");
  redis("CLIENT KILL TYPE normal");
  redis("SET k new");
  REQUIRE(eventually([&] { return count_of(nearside.log(), "connection closed") == 1; }));
  CHECK(client("GET k") == bulk("new"));
  CHECK(warm(client, "GET k") == bulk("new"));
}

TEST_CASE("a counter kept under a lock through two sidecars comes out exact", "[simulated]") {
  shake_network();
  Redis redis;
  const Nearside first(redis.url());
  const Nearside second(redis.url());
  redis("SET counter 0");
  sim::Team workers;
  for (const Nearside* sidecar : {&first, &second, &first, &second}) {
    workers.start([sidecar] {
      Conn conn = sidecar->connect();
      for (int i = 0; i < 300; ++i) {
        while (conn("SET lock 1 NX") != ok) conn("GET counter");
        conn("SET counter " + std::to_string(std::stoi(conn.text("GET counter")) + 1));
        conn("DEL lock");
      }
    });
  }
  workers.join();
  CHECK(redis("GET counter") == bulk("1200"));
}

}  // namespace nearside::test
