
#include "simulator/line.hpp"
#include "support/relay.hpp"

namespace nearside::test {
namespace {

// A server played by the test, for what the installed Redis does not do.
struct Scripted {
  // Accepts the lane, and answers its HELLO, CLIENT TRACKING, ACL GETUSER and PING.
  Conn accept_lane(const std::string& hello) {
    Conn lane(Wire::over(door.accept(sim::now() + 30s)));
    lane.read(4);
    lane.write(hello + ok + "-NOPERM\r\n" + pong);
    return lane;
  }

  // Expects these commands, heartbeats aside.
  static void expect(Conn& lane, const Strings& lines) {
    for (const std::string& line : lines) {
      std::string request = lane.read();
      for (; request == encode({"PING"}); request = lane.read()) lane.write(pong);
      REQUIRE(request == encode(words(line)));
    }
  }

  static std::string hello(const std::string& version) {
    return "%1\r\n" + bulk("version") + bulk(version);
  }

  sim::Door door{"scripted"};
  Nearside nearside{"redis://" + door.address().to_string(),
                    {"cache.max_staleness=1m", "upstream.timeout=1s"}};
  Conn client = nearside.connect();
};

}  // namespace

TEST_CASE("Nearside starts before Redis and outlives it", "[simulated]") {
  Redis redis;
  redis.stop();
  const std::string host = GENERATE("127.0.0.1", "localhost");
  const std::string name = host + ':' + std::to_string(redis.port());
  const Nearside nearside("redis://" + name);
  Conn client = nearside.connect();
  const auto names_the_cause =
      Matches("-ERR nearside: upstream " + name +
              ": connection (refused|reset|closed).*; the command was not sent\r\n");
  for (int i = 0; i < 8; ++i) CHECK_THAT(client("GET k"), names_the_cause);
  redis.start();
  CHECK(client("GET k") == nil);
  warm(client, "GET k");

  redis.stop();
  REQUIRE(eventually([&] { return count_of(client.text("CACHE.HEALTH"), "state=down") == 1; }));
  CHECK_THAT(client("GET k"), names_the_cause);
  redis.start();
  redis("SET k new");
  CHECK(eventually([&] { return client("GET k") == bulk("new"); }));
}

TEST_CASE_METHOD(Stack, "a client that has turned its replies off is closed when a write is lost",
                 "[simulated]") {
  client.send({"CLIENT REPLY OFF", "SET k v"});
  REQUIRE(eventually([&] { return redis("GET k") == bulk("v"); }));
  redis.stop();
  client.send({GENERATE("SET k lost", "CLIENT REPLY ON")});
  CHECK_THAT(client.read_to_end(), !Contains("+OK"));
}

TEST_CASE("a write that may have run is reported and never sent again", "[simulated]") {
  RelayedStack stack;
  stack.client("TIME");
  stack.relay.hold_lanes();
  stack.client.send({"INCR n", "MULTI", "INCR n", "EXEC"});
  REQUIRE(eventually([&] { return stack.redis("GET n") == bulk("2"); }));
  stack.relay.cut_lanes();
  for (const std::string& reply : stack.client.read(4))
    CHECK_THAT(reply, Contains("the outcome is unknown"));
  CHECK(stack.client("GET n") == bulk("2"));
}

TEST_CASE("a client's write still arrives after Nearside has given its connection up",
          "[simulated]") {
  RelayedStack stack({"upstream.timeout=500ms"});
  stack.client(GENERATE("PING", "WATCH w"));
  stack.relay.hold_requests();
  stack.client.send({"INCR n"});
  stack.client.close();
  sim::sleep_for(2s);
  stack.relay.release();
  CHECK(eventually([&] { return stack.redis("GET n") == bulk("1"); }));
}

TEST_CASE("a frozen Redis times out", "[simulated]") {
  Stack stack({"upstream.timeout=300ms"});
  stack.client("TIME");
  stack.redis.process().freeze();
  CHECK_THAT(stack.client("INCR n"), Contains("no reply in 300ms"));
  stack.redis.process().thaw();
  CHECK(eventually([&] { return stack.client("PING") == pong; }));
  CHECK(stack.redis.calls("incr") <= 1);
}

TEST_CASE("a client is closed when its state in Redis is lost or never made", "[simulated]") {
  Stack stack;
  SECTION("a transaction") {
    stack.client("MULTI");
    stack.redis.stop();
  }
  SECTION("a WATCH") {
    stack.redis.stop();
    CHECK_THAT(stack.client("WATCH k"), Contains("connection refused"));
  }
  SECTION("a change of database or user") {
    stack.redis.stop();
    stack.client.send({GENERATE("SELECT 1", "AUTH a b", "HELLO 3"), "SET k v"});
    CHECK_THAT(stack.client.read(), Contains("connection refused"));
  }
  CHECK(stack.client.read() == closed);
}

TEST_CASE_METHOD(Scripted, "a server that does not speak RESP is named as the cause",
                 "[simulated]") {
  client.send({"DEL k"});
  Conn lane = accept_lane(hello("7.0.0"));
  expect(lane, {"DEL k"});
  lane.write("HTTP/1.1 400 Bad Request\r\n");
  CHECK_THAT(client.read(), Contains("the server's reply is not RESP"));
}

TEST_CASE_METHOD(Scripted, "a server without RESP3 is forwarded to without caching",
                 "[simulated]") {
  Conn lane = accept_lane("-ERR unknown command `HELLO`\r\n");
  expect(lane, {"INFO"});
  lane.write(bulk("cluster_enabled:0\r\n"));
  REQUIRE(eventually([&] { return count_of(nearside.log(), "does not speak RESP3") == 1; }));
  for (int i = 0; i < 2; ++i) {
    client.send({"GET k"});
    expect(lane, {"GET k"});
    lane.write(nil);
    CHECK(client.read() == nil);
  }
}

TEST_CASE_METHOD(Scripted, "an invalidation inside an array reply is applied and not passed on",
                 "[simulated]") {
  Conn lane = accept_lane(hello("6.0.9"));
  client.send({"MGET a b"});
  expect(lane, {"PTTL a", "PTTL b", "MGET a b"});
  lane.write(":-1\r\n:-1\r\n*2\r\n" + bulk("1") + ">2\r\n" + bulk("invalidate") +
             array({bulk("a")}) + bulk("2"));
  CHECK(client.read() == array({bulk("1"), bulk("2")}));
  CHECK(nearside.stat("entries") == 1);
  lane.write(">2\r\n" + bulk("invalidate") + GENERATE("_\r\n", "$-1\r\n"));
  CHECK(eventually([&] { return nearside.stat("entries") == 0; }));
}

TEST_CASE_METHOD(Scripted,
                 "a hash read is fetched with its field's deadline where fields can expire",
                 "[simulated]") {
  Conn lane = accept_lane(hello(GENERATE("7.4.1", "7.2.4")));
  REQUIRE(eventually([&] { return count_of(nearside.log(), "connected to") == 1; }));
  const bool is_due = GENERATE(false, true);
  client.send({"HGET h f"});
  expect(lane, {"PTTL h", "HPTTL h FIELDS 1 f", "HGET h f"});
  lane.write(integer(-1) + array({integer(is_due ? 0 : 60'000)}) + bulk("v"));
  CHECK(client.read() == bulk("v"));
  CHECK(nearside.stat("entries") == (is_due ? 0 : 1));
}

TEST_CASE_METHOD(Scripted,
                 "a script is answered only after the invalidations that follow its reply",
                 "[simulated]") {
  Conn lane = accept_lane(hello("7.0.0"));
  client.send({"EVAL x 0"});
  expect(lane, {"EVAL x 0"});
  REQUIRE(lane.read() == encode({"PING"}));
  lane.write(integer(1) + ">2\r\n" + bulk("invalidate") + array({bulk("k")}));
  REQUIRE(eventually([&] { return nearside.stat("invalidations") == 1; }));
  CHECK_FALSE(client.has_input());
  lane.write(pong);
  CHECK(client.read() == integer(1));
}

}  // namespace nearside::test
