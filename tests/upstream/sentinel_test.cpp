#include <fmt/format.h>

#include "nearside/base/clock.hpp"
#include "support/load.hpp"
#include "support/topologies.hpp"

namespace nearside::test {

TEST_CASE("after SENTINEL FAILOVER a write reaches the new primary") {
  SentinelSet set("guard");
  const Nearside nearside(set.url(), {"upstream.sentinel.password=guard"});
  Conn client = nearside.connect();
  Conn subscriber = nearside.connect();
  CHECK(client.pipeline({"SET k old", "WAIT 1 0"}) == Strings{ok, integer(1)});
  warm(client, "GET k");
  subscriber("SUBSCRIBE c");

  REQUIRE(set.sentinels[0]("SENTINEL FAILOVER main") == ok);
  REQUIRE(eventually([&] { return count_of(nearside.log(), "a failover has begun") == 1; }));
  CHECK(client("SET after 1") == ok);
  CHECK(set.replica.connect()("GET after") == bulk("1"));
  CHECK(set.primary.calls("set") == 1);
  set.replica.connect()("SET k new");
  client("CACHE.SYNC");
  CHECK(client("GET k") == bulk("new"));
  CHECK(subscriber.read() == closed);
  CHECK_THAT(client.text("CACHE.HEALTH"),
             Contains(fmt::format(":{},role=primary", set.replica.port())));

  const Nearside stranger(set.url());
  CHECK_THAT(stranger.connect()("GET k"), Contains("see upstream.sentinel.password"));
}

TEST_CASE("a failover whose start was not heard sends no write to the old primary", "[simulated]") {
  SentinelSet set;
  std::optional<Nearside> nearside;
  const auto fail_over = [&] { REQUIRE(set.sentinels[0]("SENTINEL FAILOVER main") == ok); };
  SECTION("Nearside starts before the promotion") {
    fail_over();
    nearside.emplace(set.url());
  }
  SECTION("it starts when the sentinel has yet to see the promotion") {
    fail_over();
    REQUIRE(eventually([&] { return count_of(set.replica.connect()("ROLE"), "master") == 1; }));
    nearside.emplace(set.url());
  }
  SECTION("its subscription was lost") {
    nearside.emplace(set.url());
    nearside->connect()("GET k");
    sim::sleep_for(100ms);
    REQUIRE(set.sentinels[0]("CLIENT KILL TYPE pubsub") != integer(0));
    fail_over();
    REQUIRE(eventually([&] { return count_of(nearside->log(), "a failover has begun") == 1; }));
  }
  CHECK(nearside->connect()("SET k v") == ok);
  CHECK(set.replica.connect()("GET k") == bulk("v"));
  CHECK(set.primary.calls("set") == 0);
}

TEST_CASE("a failover that is stuck holds commands back only once", "[simulated]") {
  SentinelSet set;
  REQUIRE(set.sentinels[0]("SENTINEL SET main failover-timeout 60000") == ok);
  REQUIRE(set.sentinels[0]("SENTINEL FAILOVER main") == ok);
  set.replica.process().freeze();
  const Nearside nearside(set.url());
  Conn client = nearside.connect();
  for (int i = 0; i < 20; ++i, sim::sleep_for(500ms)) REQUIRE(client("SET k v") == ok);
  CHECK(count_of(nearside.log(), "a failover has begun") == 1);
  set.replica.process().thaw();
}

TEST_CASE("under load a primary that dies or freezes is replaced at once", "[simulated]") {
  const bool freeze = GENERATE(false, true);
  SentinelSet set;
  const Nearside nearside(set.url());
  Load load(nearside, true);
  load.await_rounds(20);
  if (freeze) {
    set.primary.process().freeze();
  } else {
    set.primary.stop();
  }
  REQUIRE(eventually([&] { return set.primary_port() == set.replica.port(); }));
  const Time recovered = read_clock();
  load.await_rounds(1);
  CHECK(read_clock() - recovered < 2s);
  CHECK_THAT(load.finish(), Equals(Strings{}));
}

TEST_CASE("any one sentinel is enough and replicas serve reads until they fail", "[simulated]") {
  SentinelSet set;
  set.sentinels[0].stop();
  set.sentinels[1].process().freeze();
  const Nearside nearside(set.url(),
                          {"rules=[{prefix: 'r:', read_from: replica, stale_if_error: 1m}]"});
  Conn client = nearside.connect();
  CHECK(client.pipeline({"MSET r:k 1 k 1", "WAIT 1 0"}).back() == integer(1));
  CHECK(warm(client, "GET r:k") == bulk("1"));
  CHECK(warm(client, "GET k") == bulk("1"));
  CHECK(set.replica.calls("get") == 1);
  CHECK(set.primary.calls("get") == 1);

  set.primary("ACL SETUSER here on >pw ~* +@all");
  CHECK(nearside.connect().pipeline({"AUTH here pw", "GET r:k"}).back() == bulk("1"));

  set.primary("SET r:k 2");
  CHECK(eventually([&] { return client("GET r:k") == bulk("2"); }));
  CHECK(client.pipeline({"SET r:old 1", "WAIT 1 0"}).back() == integer(1));
  warm(client, "GET r:old");
  set.sentinels[2].stop();
  set.replica.stop();
  CHECK(client.pipeline({"GET r:other", "SET r:k 3", "GET r:k"}) == Strings{nil, ok, bulk("3")});

  // What the lost replica left behind is not served once the primary has said otherwise.
  set.primary("SET r:old 2");
  CHECK(client("GET r:old") == bulk("2"));
  set.primary("DEL r:old");
  client("TIME");
  set.primary.stop();
  CHECK(client("GET r:old") != bulk("1"));
}

TEST_CASE("a replica that the sentinels take for the primary is not used", "[simulated]") {
  SentinelSet set;
  for (Redis& sentinel : set.sentinels)
    sentinel("SENTINEL SET main down-after-milliseconds 600000");
  const Nearside nearside(set.url());
  Conn client = nearside.connect();
  warm(client, "GET k");
  set.primary(fmt::format("REPLICAOF 127.0.0.1 {}", free_port()));
  CHECK(eventually([&] { return count_of(client("GET k"), "it is a replica") == 1; }));

  const Nearside misnamed(set.url() + "x");
  CHECK_THAT(misnamed.connect()("GET k"), Contains("No such master"));
}

}  // namespace nearside::test
