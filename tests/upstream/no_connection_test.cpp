// Commands get through when Redis takes no new connection, and when an idle one has died unseen.
#include <future>

#include "support/middlebox.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

struct FullRedis : Stack {
  FullRedis() : Stack({}, {"--loadmodule", NEARSIDE_TEST_MODULE}) {
    while (clients.size() < 6) clients.emplace_back(nearside.connect())("SET k v");
    // The lane and five spares. Each is greeted, and then kept alive.
    REQUIRE(eventually([&] {
      const std::string list = redis("CLIENT LIST");
      return nearside.stat("pool_spares") == 5 &&
             count_of(list, "cmd=hello") + count_of(list, "cmd=ping") >= 6;
    }));
    redis("CONFIG SET maxclients 1");
  }

  std::deque<Conn> clients;
};

}  // namespace

TEST_CASE_METHOD(FullRedis,
                 "what neither blocks nor holds state works when Redis takes no more connections",
                 "[simulated]") {
  // These take every connection that they can get.
  if (GENERATE(false, true)) {
    for (Conn& each : clients) each("SUBSCRIBE c");
    CHECK(redis("PUBLISH c x") == integer(4));
  }
  const std::string value(3 << 20, 'v');
  for (int i = 0; i < 2; ++i) {
    CHECK(client.call({"SET", "large", value}) == ok);
    CHECK((client("GET large") == bulk(value)));
    CHECK(client("CONFIG GET maxclients") == redis("CONFIG GET maxclients"));
    CHECK(client("SET k v NOSUCH") == "-ERR syntax error\r\n");
    CHECK(client.pipeline({"CLIENT SETNAME me", "CLIENT GETNAME"}) == Strings{ok, bulk("me")});
    CHECK(client("OWN.GET k") == bulk("v"));
    CHECK(nearside.connect()("OWN.GET k") == bulk("v"));
  }
  for (int database = 1; database < 8; ++database) {
    CHECK(client(fmt::format("SELECT {}", database)) == ok);
    CHECK(client.pipeline({"INCR n", "GET n", "MULTI", "INCR n", "EXEC"}) ==
          Strings{integer(1), bulk("1"), ok, queued, array({integer(2)})});
    CHECK(client("CACHE.INVALIDATE KEY n") == integer(1));
  }
}

TEST_CASE_METHOD(FullRedis, "large writes take turns on the connections that there are") {
  const std::string value(1 << 20, 'v');
  std::deque<std::future<std::string>> replies;
  for (int i = 0; i < 24; ++i)
    replies.push_back(std::async(
        [&, conn = nearside.connect()]() mutable { return conn.call({"SET", "large", value}); }));
  for (auto& reply : replies) CHECK(reply.get() == ok);
}

TEST_CASE("a command does not wait for a connection that was forgotten while it stood idle",
          "[simulated]") {
  Redis redis;
  redis("ACL SETUSER u on >pw ~* +@all");
  Middlebox balancer(redis.port());
  // A client that waits for a timeout would fail the test.
  const Nearside nearside(balancer.url(), {"upstream.timeout=5m", "upstream.patience=5m"});
  Conn client = nearside.connect();
  const auto [line, reply] = GENERATE(table<std::string, std::string>(
      {{"AUTH u pw", ok}, {"CLIENT GETNAME", nil}, {"BLPOP q 0.01", "*-1\r\n"}}));
  CAPTURE(line);
  REQUIRE(client(line) == reply);
  // The lanes' heartbeats keep them alive.
  balancer.forget_after(700ms);
  sim::sleep_for(1s);
  CHECK(nearside.connect()(line) == reply);
}

TEST_CASE("a write waits until a quiet lane has proved to be alive", "[simulated]") {
  Redis redis;
  Middlebox balancer(redis.port());
  const Nearside nearside(balancer.url(), {"upstream.timeout=5m", "upstream.patience=5m"});
  Conn client = nearside.connect();
  CHECK(client("INCR n") == integer(1));
  balancer.forget_after(800ms);
  REQUIRE(eventually([&] {
    const std::string list = redis("CLIENT LIST");
    const std::size_t lane = list.find("name=nearside");
    return lane != std::string::npos && field(list.substr(lane), "idle") >= 2;
  }));
  CHECK(client("INCR n") == integer(2));
}

}  // namespace nearside::test
