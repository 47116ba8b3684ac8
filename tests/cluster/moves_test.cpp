// Transactions and reads while a slot moves, key by key or in one step.
#include "nearside/upstream/slot.hpp"
#include "simulator/network.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

struct Moving {
  Moving() {
    cluster[0]("SET {b}balance 100");
    client("GET {b}balance");
    cluster.begin_move("b", 0, 1);
  }

  Cluster cluster;
  Nearside nearside{cluster[0].url(), {"upstream.timeout=500ms"}};
  Conn client = nearside.connect();
};

// It returns when both nodes know, and the new owner has taken the write.
void move_at_once(Cluster& cluster, const std::string& key, const std::string& write) {
  const upstream::Slot slot = upstream::slot_of(key);
  if (count_of(cluster[0]("HELLO"), "valkey") > 0) {
    cluster[0](fmt::format("CLUSTER MIGRATESLOTS SLOTSRANGE {0} {0} NODE {1}", slot,
                           cluster[1].direct().text("CLUSTER MYID")));
  } else {
    cluster[1](fmt::format("CLUSTER MIGRATION IMPORT {0} {0}", slot));
  }
  REQUIRE(eventually([&] {
    return cluster[0]("EXISTS " + key).starts_with("-MOVED") && cluster[1](write) == ok;
  }));
}

}  // namespace

TEST_CASE_METHOD(Moving, "a watched transaction does not run where its keys have not arrived",
                 "[simulated]") {
  const Strings transaction{"MULTI", "INCRBY {b}balance 5", "EXEC"};
  CHECK(client("WATCH {b}lock") == ok);
  CHECK(client.pipeline(transaction).back() == "*-1\r\n");
  CHECK(client("GET {b}balance") == bulk("100"));

  cluster.move_key("{b}balance", 0, 1);
  CHECK(client("WATCH {b}lock") == ok);
  CHECK(client.pipeline(transaction).back() == array({integer(105)}));
  cluster.finish_move("b", 0, 1);
  CHECK(client("GET {b}balance") == bulk("105"));
}

TEST_CASE_METHOD(Moving, "nor does one that is redirected for only some of its keys",
                 "[simulated]") {
  const Strings first =
      GENERATE(Strings{"SET {b}lock 1"}, Strings{"SPUBLISH {b}news x", "SET {b}lock 1"},
               Strings{"EVAL 'return 1' 1 {b}lock"});
  client("MULTI");
  client.pipeline(first);
  // Valkey 9 runs it on the old owner if it starts with SPUBLISH.
  CHECK_THAT(client.pipeline({"INCRBY {b}balance 5", "EXEC"}).back(),
             Contains("still moving") || EndsWith(integer(105)));
  CHECK(cluster[1](fmt::format("CLUSTER COUNTKEYSINSLOT {}", upstream::slot_of("b"))) ==
        integer(0));
}

TEST_CASE("a WATCH does not hold when its slot has left and is on its way back", "[simulated]") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  std::size_t owner = 1;
  std::size_t watcher = 0;
  SECTION("straight back") {
    REQUIRE(client("WATCH {b}lock") == ok);
    cluster.move_slot("b", 0, 1);
  }
  SECTION("by way of a third node") {
    REQUIRE(client("WATCH {b}lock") == ok);
    cluster.move_slot("b", 0, 1);
    cluster.move_slot("b", 1, owner = 2);
  }
  SECTION("though the WATCH followed an ASK") {
    cluster.begin_move("b", 0, watcher = 1);
    REQUIRE(client("WATCH {b}lock") == ok);
    cluster.finish_move("b", 0, 1);
    cluster.move_slot("b", 1, owner = 2);
  }
  REQUIRE(nearside.connect()("SET {b}lock taken") == ok);
  cluster.begin_move("b", owner, watcher);
  CHECK(client.pipeline({"MULTI", "SET {b}job mine", "EXEC"}).back() == "*-1\r\n");
  CHECK(client("GET {b}job") == nil);
}

TEST_CASE("an ASK that has waited is not followed into a later move of its slot", "[simulated]") {
  Cluster cluster(false, {"--cluster-node-timeout", "60000"});
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  client("MSET b 5 a 1");
  cluster.begin_move("b", 0, 1);
  cluster.move_key("b", 0, 1);
  const auto [lines, replies] =
      GENERATE(table<Strings, Strings>({{{"INCR a", "GET b"}, {integer(2), bulk("5")}},
                                        {{"INCR a", "INCR b"}, {integer(2), integer(6)}},
                                        {{"CACHE.INVALIDATE KEY a b"}, {integer(2)}}}));

  // The ASK for b waits for the frozen node of a. Meanwhile the slot goes there, back, and off
  // again.
  cluster[2].process().freeze();
  client.send(lines);
  sim::sleep_for(200ms);
  nearside.process().freeze();
  cluster.finish_move("b", 0, 1);
  cluster.move_slot("b", 1, 0);
  cluster.begin_move("b", 0, 1);
  cluster[2].process().thaw();
  nearside.process().thaw();
  sim::sleep_for(200ms);
  cluster.finish_move("b", 0, 1);
  CHECK(client.read(lines.size()) == replies);
}

TEST_CASE("an ASK is followed though a slow node holds each round of retries up", "[simulated]") {
  Cluster cluster(false, {"--cluster-node-timeout", "60000"});
  sim::world().network().on_link = [&](sim::Link& link) {
    if (link.end(sim::Link::callee).address().port == cluster[2].port())
      link.weather.latency = 60ms;
  };
  const Nearside nearside(cluster[0].url(), {"upstream.timeout=1s"});
  Conn client = nearside.connect();
  client("MSET b 1 {a}here 1");
  cluster.begin_move("b", 0, 1);
  cluster.move_key("b", 0, 1);
  cluster.begin_move("a", 2, 1);
  CHECK(client.pipeline({"INCR b", "EXISTS {a}here {a}gone"})[0] == integer(2));
}

// These two are not simulated, since the server moves the keys in a child process.
TEST_CASE("Redis 8 and Valkey 9: a slot that moves in one step hides no write") {
  // The old owner deletes and announces its keys on its clock's tick.
  Cluster cluster(false, {"--hz", "10"});
  const Nearside nearside(cluster[0].url(), {"rules=[{prefix: '{f}', consistency: strict}]"});
  Conn client = nearside.connect();
  const bool may_subscribe = GENERATE(true, false);
  if (!may_subscribe) client("ACL SETUSER default resetchannels");
  // The first move gives the new owner the highest epoch, and the others then change none.
  const std::vector<std::pair<std::string, std::string>> cases{
      {"{f}k", "PING"}, {"{b}k", "LPOP {c}jobs"}, {"{j}k", "LPOP {n}jobs"}, {"{s}k", "CACHE.SYNC"}};
  client.pipeline({"RPUSH {c}jobs job", "RPUSH {n}jobs job"});
  for (const auto& [key, signal] : cases) {
    CAPTURE(may_subscribe, key);
    REQUIRE(cluster.owner_of(key) == 0);
    client(fmt::format("SET {} old", key));
    may_subscribe ? warm(client, "GET " + key) : client("GET " + key);
    move_at_once(cluster, key, fmt::format("SET {} new", key));
    client(signal);
    CHECK(client("GET " + key) == bulk("new"));
  }
  CHECK(count_of(client("CACHE.HEALTH"), "is refused SSUBSCRIBE") == (may_subscribe ? 0U : 1U));
  CHECK(client("PUBSUB SHARDCHANNELS") == "*0\r\n");
}

TEST_CASE("Redis 8 and Valkey 9: a nil goes when its slot does, without anyone's asking") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  CHECK(warm(client, "GET b") == nil);
  REQUIRE(eventually([&] { return cluster[0].calls("ssubscribe") == 1; }));
  move_at_once(cluster, "b", "SET b new");
  // The old owner has sent its news by now. One request through Nearside lets that arrive.
  client("DBSIZE");
  CHECK(client("GET b") == bulk("new"));
}

}  // namespace nearside::test
