// A Cluster whose slots move and whose nodes fail.
#include <fmt/format.h>

#include "nearside/base/clock.hpp"
#include "nearside/upstream/slot.hpp"
#include "support/load.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

void await_promotion(Redis& replica) {
  REQUIRE(eventually([&] { return count_of(replica.direct().text("INFO"), "role:master") == 1; }));
}

}  // namespace

TEST_CASE("a slot that is half moved is served in order", "[simulated]") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  Conn subscriber = nearside.connect();
  Conn worker = nearside.connect();
  client("MSET {a}here 1 {a}gone 1");
  warm(client, "GET {a}new");
  subscriber("SSUBSCRIBE {a}channel");
  worker.send({"BLPOP {a}q 0"});
  REQUIRE(eventually([&] { return cluster[2].info("blocked_clients") == 1; }));
  cluster.begin_move("a", 2, 0);
  cluster.move_key("{a}gone", 2, 0);

  // The old owner never hears of a key that is created on the new one.
  cluster[0].direct().pipeline({"ASKING", "SET {a}new 1"});
  CHECK(client.pipeline({"CACHE.SYNC", "GET {a}new"}).back() == bulk("1"));
  CHECK(client.pipeline({"INCR {a}gone", "INCR {a}here", "GET {a}gone", "INCR {a}gone", "MULTI",
                         "INCR {a}gone", "EXEC"}) ==
        Strings{integer(2), integer(2), bulk("2"), integer(3), ok, queued, array({integer(4)})});
  CHECK(client.pipeline({"WATCH {a}gone", "MULTI", "INCR {a}gone", "EXEC"}).back() ==
        array({integer(5)}));

  // MSET gets TRYAGAIN until both its keys are on one node. The SET must not pass it.
  const long long redirects = nearside.stat("redirects");
  client.send({"MSET {a}here early {a}gone early", "SET {a}here late", "MGET {a}here {a}gone"});
  REQUIRE(eventually([&] { return nearside.stat("redirects") > redirects + 3; }));
  cluster.finish_move("a", 2, 0);
  CHECK(client.read(3) == Strings{ok, ok, array({bulk("late"), bulk("early")})});

  client("RPUSH {a}q job");
  CHECK(worker.read() == array({bulk("{a}q"), bulk("job")}));
  CHECK(eventually([&] { return client("SPUBLISH {a}channel hello") == integer(1); }));
  CHECK(subscriber.read() == array({bulk("smessage"), bulk("{a}channel"), bulk("hello")}));
}

TEST_CASE("a key created in a slot that has just begun to move is not missed", "[simulated]") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url(), {"cache.max_staleness=1m"});
  Conn client = nearside.connect();
  Conn watcher = nearside.connect();
  const auto begin_with_nil = [&](const std::string& key, std::size_t from) {
    warm(client, "GET " + key);
    cluster.begin_move(key, from, (from + 1) % 3);
  };
  cluster[0]("RPUSH {b}q job");
  begin_with_nil("b", 0);
  cluster[1].direct().pipeline({"ASKING", "SET b v"});
  CHECK(client("LPOP {b}q") == bulk("job"));
  CHECK(client("GET b") == bulk("v"));

  watcher.pipeline({"SET {c}here 1", "WATCH c"});
  begin_with_nil("c", 1);
  client.pipeline({"MULTI", "SET c v", "EXEC"});
  CHECK(client("GET c") == bulk("v"));
  CHECK(watcher.pipeline({"MULTI", "INCR {c}here", "EXEC"}).back() == "*-1\r\n");
}

TEST_CASE("a slot's entries go when it changes owner without a word", "[simulated]") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  client("MSET a old b kept");
  warm(client, "MGET a b");
  cluster[1](fmt::format("CLUSTER SETSLOT {} NODE {}", upstream::slot_of("a"),
                         cluster[1].direct().text("CLUSTER MYID")));
  cluster[1]("CLUSTER BUMPEPOCH");
  REQUIRE(cluster[1]("SET a new") == ok);
  CHECK(eventually([&] { return nearside.stat("entries") == 1; }));
  CHECK(eventually([&] { return client("GET a") == bulk("new"); }));
}

TEST_CASE("a lock on one shard guards a counter on another", "[simulated]") {
  shake_network();
  Cluster cluster;
  const Nearside first(cluster[0].url());
  const Nearside second(cluster[1].url());
  first.connect()("SET a 0");
  sim::Team workers;
  for (const Nearside* sidecar : {&first, &second, &first, &second}) {
    workers.start([sidecar] {
      Conn conn = sidecar->connect();
      for (int done = 0; done < 300;) {
        conn.send({"SET b 1 NX", "GET a"});
        const bool locked = conn.read() == ok;
        const std::string count = conn.read();
        if (!locked) continue;
        conn("SET a " + std::to_string(std::stoi(count.substr(count.find('\n') + 1)) + 1));
        conn("DEL b");
        ++done;
      }
    });
  }
  workers.join();
  CHECK(cluster[2]("GET a") == bulk("1200"));
  CHECK(first.stat("barrier_waits") > 0);
}

TEST_CASE("under load resharding and a new node cause no error and no wrong reply", "[simulated]") {
  Cluster cluster(true);
  const Nearside nearside(cluster[0].url());
  Load load(nearside, false);
  load.await_rounds(20);
  const std::size_t added = cluster.add_node();
  std::vector<std::size_t> owners(Load::tags);
  for (int i = 0; i < Load::tags; ++i)
    owners[static_cast<std::size_t>(i)] = cluster.owner_of(Load::tag(i));
  for (const std::size_t to : {added, std::size_t{1}}) {
    for (int i = 0; i < Load::tags; ++i) {
      const std::size_t from = std::exchange(owners[static_cast<std::size_t>(i)], to);
      cluster.begin_move(Load::tag(i), from, to);
      cluster.move_key(Load::tag(i) + "0:n", from, to);
      load.await_rounds(3);
      cluster.finish_move(Load::tag(i), from, to);
    }
    // A slot can move again once everybody knows where it is.
    REQUIRE(eventually([&] { return cluster.owner_of(Load::tag(Load::tags - 1), 1) == to; }));
  }
  REQUIRE(cluster[4]("CLUSTER FAILOVER") == ok);
  await_promotion(cluster[4]);
  load.await_rounds(20);
  CHECK_THAT(load.finish(), Equals(Strings{}));
  CHECK(nearside.stat("redirects") > 0);
}

TEST_CASE("under load service returns soon after the seed dies and another primary freezes",
          "[simulated]") {
  Cluster cluster(true);
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  Load load(nearside, true);
  load.await_rounds(20);

  cluster[0].stop();
  await_promotion(cluster[3]);
  Time recovered = read_clock();
  load.await_rounds(1);
  CHECK(read_clock() - recovered < 2s);

  cluster[1].process().freeze();
  Conn stuck = nearside.connect();
  stuck.send({"GET c"});
  for (int i = 1; i <= 200; ++i)
    REQUIRE(client.pipeline({"INCR a", "INCR b"}) == Strings(2, integer(i)));
  await_promotion(cluster[4]);
  recovered = read_clock();
  CHECK(stuck.read() == nil);
  load.await_rounds(1);
  CHECK(read_clock() - recovered < 2s);

  cluster[1].process().thaw();
  REQUIRE(
      eventually([&] { return count_of(cluster[1].direct().text("INFO"), "role:slave") == 1; }));
  load.await_rounds(20);
  CHECK_THAT(load.finish(), Equals(Strings{}));
}

TEST_CASE("a frozen shard holds up no other and can be served stale", "[simulated]") {
  Cluster cluster(false, {"--cluster-node-timeout", "60000"});
  const Nearside nearside(cluster[0].url(), {"upstream.timeout=2s", rule("stale_if_error: 1m")});
  Conn client = nearside.connect();
  client("SET b known");
  warm(client, "GET b");
  cluster[0].process().freeze();
  Conn stuck = nearside.connect();
  stuck.send({"INCR {b}n"});
  for (int i = 1; i <= 50; ++i)
    REQUIRE(client.pipeline({"INCR a", "INCR c"}) == Strings(2, integer(i)));
  CHECK_FALSE(stuck.has_input());
  CHECK_THAT(stuck.read(), Contains("no reply in 2s"));
  CHECK(client.pipeline({"PING", "MGET a b", "EVAL 'return 1' 1 a", "GET b"}) ==
        Strings{pong, array({bulk("50"), bulk("known")}), integer(1), bulk("known")});
  CHECK_THAT(client.text("CACHE.HEALTH"), StartsWith("status:degraded"));
  cluster[0].process().thaw();
}

TEST_CASE("a Cluster's replicas serve reads with tracking until they fail", "[simulated]") {
  Cluster cluster(true);
  const Nearside nearside(cluster[0].url(), {rule("read_from: replica")});
  Conn client = nearside.connect();
  CHECK(client.pipeline({"MSET a 1 b 1 c 1", "WAIT 1 0"}).back() == integer(1));
  for (std::size_t i = 0; i < 3; ++i) {
    CHECK(warm(client, "GET " + shard_keys[i]) == bulk("1"));
    CHECK(cluster[i].calls("get") == 0);
    CHECK(cluster[i + 3].calls("get") > 0);
  }
  cluster[2]("SET a 2");
  CHECK(eventually([&] { return client("GET a") == bulk("2"); }));
  cluster[5].stop();
  CHECK(client.pipeline({"GET {a}other", "INCR a", "GET a"}) ==
        Strings{nil, integer(3), bulk("3")});
}

}  // namespace nearside::test
