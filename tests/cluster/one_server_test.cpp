// In front of a Cluster, Nearside acts as the one server that it says it is.
#include <fmt/format.h>

#include "nearside/resp/reader.hpp"
#include "support/middlebox.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

struct Sharded {
  explicit Sharded(bool with_replicas = false)
      : cluster(with_replicas, {"--notify-keyspace-events", "KEA"}) {}

  void set_everywhere(const std::string& value) {
    for (std::size_t i = 0; i < 3; ++i)
      REQUIRE(cluster[i]("SET " + shard_keys[i] + ' ' + value) == ok);
  }
  void promote(std::size_t replica) {
    cluster[replica]("CLUSTER FAILOVER");
    const std::string node = fmt::format(":{},role=primary", cluster[replica].port());
    REQUIRE(
        eventually([&] { return count_of(nearside.connect().text("CACHE.HEALTH"), node) == 1; }));
  }

  Cluster cluster;
  Nearside nearside{cluster[0].url(), {"upstream.cross_slot=split"}};
  Conn client = nearside.connect();
};

struct Replicated : Sharded {
  Replicated() : Sharded(true) {}
};

std::string invalidation(const std::string& key) {
  return ">2\r\n" + bulk("invalidate") + array({bulk(key)});
}
const std::string forget_all = ">2\r\n" + bulk("invalidate") + "_\r\n";

std::string last_of(const std::string& frame) {
  return std::string(resp::elements_of(frame).back());
}

Strings sorted(Strings strings) {
  std::ranges::sort(strings);
  return strings;
}

}  // namespace

TEST_CASE_METHOD(Sharded, "keyspace notifications come from every primary, and messages only once",
                 "[simulated]") {
  client(GENERATE("HELLO 2", "HELLO 3"));
  const std::string subscribe = GENERATE("SUBSCRIBE __keyevent@0__:set", "PSUBSCRIBE *:set");
  client(subscribe);
  client("SUBSCRIBE end");
  set_everywhere("1");
  Strings keys;
  for (const std::string& frame : client.read(3)) keys.push_back(last_of(frame));
  CHECK(sorted(keys) == Strings{bulk("a"), bulk("b"), bulk("c")});

  cluster[1]("PUBLISH plain:set once");
  cluster[1]("PUBLISH end now");
  if (subscribe[0] == 'P') CHECK(last_of(client.read()) == bulk("once"));
  CHECK(last_of(client.read()) == bulk("now"));

  client(subscribe[0] == 'P' ? "PUNSUBSCRIBE" : "UNSUBSCRIBE __keyevent@0__:set");
  set_everywhere("2");
  CHECK(eventually([&] { return nearside.stat("pool_lent") == 1; }));
  cluster[1]("PUBLISH end again");
  CHECK(last_of(client.read()) == bulk("again"));
}

TEST_CASE_METHOD(Replicated, "keyspace notifications follow a failover and a new shard",
                 "[simulated]") {
  client("SUBSCRIBE __keyevent@0__:set");
  const auto await_listener = [&](std::size_t node) {
    REQUIRE(eventually([&] { return cluster[node].info("pubsub_channels") == 1; }));
  };
  promote(3);
  await_listener(3);
  cluster[3]("SET b 1");
  CHECK(last_of(client.read()) == bulk("b"));

  const std::size_t added = cluster.add_node();
  cluster.move_slot("c", 1, added);
  await_listener(added);
  cluster[added]("SET c 1");
  CHECK(last_of(client.read()) == bulk("c"));
}

TEST_CASE_METHOD(Sharded, "a client's own tracking covers every shard, in each mode",
                 "[simulated]") {
  client("HELLO 3");
  const auto check_announced = [&](const Strings& keys) {
    set_everywhere("new");
    Strings expected;
    for (const std::string& key : keys) expected.push_back(invalidation(key));
    CHECK(sorted(client.read(keys.size())) == expected);
    CHECK(client("MGET a b c") == array(Strings(3, bulk("new"))));
  };
  set_everywhere("old");
  warm(client, "MGET a b c");
  SECTION("default") {
    CHECK(client("CLIENT TRACKING on") == ok);
    client.pipeline({"MGET a b", "MULTI", "GET c", "EXEC"});
    check_announced({"a", "b", "c"});
    CHECK(client("CLIENT TRACKING off") == ok);
    check_announced({});
    CHECK(eventually([&] { return nearside.stat("pool_lent") == 0; }));
  }
  SECTION("OPTIN") {
    client("CLIENT TRACKING on OPTIN");
    CHECK_THAT(client("CLIENT CACHING no"),
               Contains("only valid when tracking is enabled in OPTOUT"));
    client.pipeline({"CLIENT CACHING yes", "MGET a c", "MGET b c"});
    check_announced({"a", "c"});
    client.pipeline({"CLIENT CACHING yes", "MULTI", "GET b", "EXEC", "GET a"});
    check_announced({"b"});
    client.pipeline({"MULTI", "GET a", "CLIENT CACHING yes", "GET b", "GET c", "EXEC"});
    check_announced({"b", "c"});
  }
  SECTION("OPTOUT") {
    client.pipeline({"CLIENT TRACKING on OPTOUT", "CLIENT CACHING no", "GET a", "GET b", "GET c"});
    check_announced({"b", "c"});
  }
  SECTION("BCAST and NOLOOP") {
    CHECK(client.pipeline({"CLIENT TRACKING on BCAST PREFIX a NOLOOP",
                           "CLIENT TRACKING on BCAST PREFIX c NOLOOP", "SET a own"}) ==
          Strings(3, ok));
    CHECK_THAT(client("CLIENT TRACKING on"), StartsWith("-ERR You can't switch BCAST"));
    CHECK_THAT(client("CLIENT TRACKINGINFO"), Contains("bcast") && Contains(bulk("c")));
    check_announced({"a", "c"});
  }
}

TEST_CASE_METHOD(Sharded, "a client's invalidations are redirected from every shard",
                 "[simulated]") {
  Conn target = nearside.connect();
  const std::string id = target.text("CLIENT ID");
  target("SUBSCRIBE __redis__:invalidate");
  CHECK_THAT(client("CLIENT TRACKING on REDIRECT 5"), Contains("does not exist"));
  CHECK(client("CLIENT TRACKING on REDIRECT " + id) == ok);
  CHECK(client.text("CLIENT GETREDIR") == id);
  for (std::size_t i = 0; i < 3; ++i) {
    client("GET " + shard_keys[i]);
    cluster[i]("SET " + shard_keys[i] + " v");
    CHECK(target.read() ==
          array({bulk("message"), bulk("__redis__:invalidate"), array({bulk(shard_keys[i])})}));
  }
  cluster[2]("CLIENT KILL TYPE normal");
  CHECK(last_of(target.read()) == nil);
  CHECK(eventually([&] {
    while (target.has_input()) target.read();
    client("GET a");
    cluster[2]("SET a v");
    return last_of(target.read()) == array({bulk("a")});
  }));
}

TEST_CASE_METHOD(Replicated,
                 "a tracking client is told to forget what may have changed unannounced",
                 "[simulated]") {
  client.pipeline({"HELLO 3", "CLIENT TRACKING on", "GET c"});
  std::size_t owner = 1;
  SECTION("a lost connection") {
    cluster[1]("CLIENT KILL TYPE normal");
  }
  SECTION("a moved slot") {
    cluster.move_slot("c", 1, owner = 2);
  }
  SECTION("a failover") {
    promote(owner = 4);
  }
  CHECK(client.read() == forget_all);
  const auto skip_until = [&](const auto& is_it) {
    std::string frame = client.read();
    while (frame != closed && !is_it(frame)) frame = client.read();
    return frame;
  };
  CHECK(eventually([&] {
    client.send({"GET c"});
    skip_until([](const std::string& frame) { return frame[0] != '>'; });
    cluster[owner]("SET c v");
    return client.read() == invalidation("c");
  }));
}

TEST_CASE_METHOD(Sharded, "INFO, PUBSUB and SLOWLOG cover all nodes", "[simulated]") {
  client.pipeline({"SET a 1", "SET c 1 EX 1000", "SET {c}2 1 EX 3000"});
  const std::string info = client.text("INFO all");
  CHECK_THAT(info, Contains("db0:keys=3,expires=2,") && Contains("cmdstat_set:calls=3,") &&
                       Contains("\r\n\r\n# Memory\r\n"));
  CHECK(field(info, "used_memory") > 3 * cluster[0].info("used_memory") / 2);
  CHECK(field(info, "maxclients") == 3 * cluster[0].info("maxclients"));
  CHECK(field(info, "tcp_port") == cluster[0].port());
  CHECK(count_of(info, "redis_version:") == 1);

  std::deque<Conn> subscribers;
  for (std::size_t i = 0; i < 3; ++i) {
    subscribers.push_back(cluster[i].connect());
    subscribers.back().pipeline(
        {"SUBSCRIBE all", fmt::format("SUBSCRIBE only{}", i), fmt::format("PSUBSCRIBE p{}", i)});
    cluster[i].direct().pipeline({"CONFIG SET slowlog-log-slower-than 20000", "DEBUG SLEEP 0.02",
                                  "CONFIG SET slowlog-log-slower-than -1"});
  }
  CHECK(resp::elements_of(client("PUBSUB CHANNELS")).size() == 4);
  CHECK(client("PUBSUB NUMSUB all only2") ==
        array({bulk("all"), integer(3), bulk("only2"), integer(1)}));
  CHECK(client("PUBSUB NUMPAT") == integer(3));
  CHECK(client.number("SLOWLOG LEN") >= 3);
  CHECK(count_of(client("SLOWLOG GET -1"), "SLEEP") == 3);
  CHECK(resp::elements_of(client("SLOWLOG GET 2")).size() == 2);
  CHECK(client.pipeline({"SLOWLOG RESET", "SLOWLOG LEN"}) == Strings{ok, integer(0)});

  cluster[2].stop();
  CHECK_THAT(client.text("INFO keyspace"), Contains("db0:keys=2,"));
  CHECK(eventually([&] { return client("PUBSUB NUMPAT") == integer(2); }));
}

TEST_CASE_METHOD(Sharded, "a pattern that fixes a hash tag goes to its node alone", "[simulated]") {
  client.pipeline({"SET {a}1 v", "SET {c}x{a} v"});
  const std::string found = array({bulk("{a}1")});
  CHECK(client("SCAN 0 MATCH {a}* COUNT 1000") == array({bulk("0"), found}));
  CHECK(client.call({"KEYS", "\\{a}?"}) == found);
  CHECK(cluster.calls("scan") + cluster.calls("keys") == 2);
  CHECK(resp::elements_of(client("KEYS *{a}*")).size() == 2);
  CHECK(client("KEYS {[a]}*") == found);

  cluster.begin_move("a", 2, 1);
  cluster.move_key("{a}1", 2, 1);
  CHECK(client("KEYS {a}*") == found);
  cluster.finish_move("a", 2, 1);
  Strings keys;
  std::string cursor = "0";
  do {
    const std::string page = client("SCAN " + cursor + " MATCH {a}*");
    cursor = resp::text_of(resp::elements_of(page).at(0));
    for (const std::string_view key : resp::elements_of(resp::elements_of(page).at(1)))
      keys.emplace_back(key);
  } while (cursor != "0");
  CHECK(keys == Strings{bulk("{a}1")});
}

TEST_CASE("read_from: nearest reads from the node with the shortest round trip", "[simulated]") {
  Cluster cluster(true);
  Middlebox primary(cluster[0].port());
  Middlebox replica(cluster[3].port());
  for (const auto& [node, box] : {std::pair(0U, &primary), std::pair(3U, &replica)})
    cluster[node]("CONFIG SET cluster-announce-port " +
                  box->url().substr(box->url().rfind(':') + 1));
  const std::size_t near = GENERATE(0U, 3U);
  (near == 0 ? replica : primary).delay_replies(std::chrono::milliseconds(20));
  const Nearside nearside(cluster[1].url(), {rule("read_from: nearest, cache: false")});
  Conn client = nearside.connect();
  const auto are_reads_near = [&] {
    const long long before = cluster[near].calls("get");
    for (int i = 0; i < 20; ++i) client("GET b");
    return cluster[near].calls("get") == before + 20 && primary.accepted() > 0 &&
           replica.accepted() > 0;
  };
  CHECK(eventually(are_reads_near));
  CHECK(client("SET b v") == ok);
}

}  // namespace nearside::test
