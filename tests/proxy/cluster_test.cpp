// A plain client in front of a Cluster that is at rest.
#include <set>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "support/topologies.hpp"
#include "support/workload.hpp"

namespace nearside::test {
namespace {

const std::string cross_slot = "-CROSSSLOT Keys in request don't hash to the same slot\r\n";

struct OnCluster {
  Cluster cluster;
  Nearside nearside{cluster[1].url()};
  Conn client = nearside.connect();
};

}  // namespace

TEST_CASE_METHOD(OnCluster, "random pipelines on a Cluster get the bytes that one Redis sends") {
  Redis twin;
  // Within a pipeline, all keys share a tag, or else only commands that may span slots are used.
  const std::set<std::string> splittable{"MGET", "MSET", "DEL",  "UNLINK", "EXISTS", "TOUCH",
                                         "GET",  "SET",  "INCR", "HSET",   "HGETALL"};
  const std::set<std::string> different{
      "SELECT",   "SWAPDB",  "MOVE",     "COPY",           "SORT",   "SORT_RO", "SCAN",
      "KEYS",     "INFO",    "ROLE",     "READONLY",       "EVAL",   "DEBUG",   "NOSUCH",
      "CLIENT",   "HELLO",   "AUTH",     "SCRIPT",         "DBSIZE", "WAIT",    "UNWATCH",
      "SPUBLISH", "FLUSHDB", "FLUSHALL", "RESTORE-ASKING", "ZRANK"};
  std::map<std::string, bool> is_known;
  for (const char* protocol : {"2", "3"}) {
    Conn ours = nearside.connect();
    Conn theirs = twin.connect();
    for (Conn* conn : {&ours, &theirs}) (*conn)(std::string("HELLO ") + protocol);
    Workload workload(7);
    for (int round = 0; round < 600; ++round) {
      const bool tagged = round % 4 != 0;
      workload.key_prefix =
          tagged ? "{" + shard_keys[static_cast<std::size_t>(round % 3)] + "}" : "";
      Strings lines = workload.batch();
      std::erase_if(lines, [&](const std::string& line) {
        const std::string name = words(line)[0];
        const bool has_fixed_key = count_of(line, "absent") + count_of(line, "lone-") > 0;
        // In a transaction, Nearside would learn only at EXEC that this server lacks the command.
        if (!is_known.contains(name)) is_known[name] = twin("COMMAND INFO " + name) != array({nil});
        if (!is_known[name]) return true;
        return tagged ? different.contains(name) || has_fixed_key : !splittable.contains(name);
      });
      const Strings replies = ours.pipeline(lines);
      const Strings expected = theirs.pipeline(lines);
      for (std::size_t i = 0; i < lines.size(); ++i) {
        if (replies[i] == expected[i]) continue;
        CAPTURE(protocol, round, lines, i, lines[i]);
        REQUIRE(printable(replies[i]) == printable(expected[i]));
      }
    }
  }
  CHECK(nearside.stat("redirects") == 0);
}

TEST_CASE_METHOD(OnCluster, "commands are split by slot and cached on every shard") {
  CHECK(client("MSET a 1 b 2 c 3 {a}x 4") == ok);
  CHECK(cluster.calls("mset") == 3);
  CHECK(warm(client, "MGET c absent a {a}x b a") ==
        array({bulk("3"), nil, bulk("1"), bulk("4"), bulk("2"), bulk("1")}));
  CHECK(client.pipeline({"GET a", "GET b", "GET c"}) == Strings{bulk("1"), bulk("2"), bulk("3")});
  CHECK(cluster.calls("get") == 0);
  for (std::size_t i = 0; i < 3; ++i) cluster[i]("SET " + shard_keys[i] + " new");
  CHECK(client.pipeline({"CACHE.SYNC", "MGET a b c"}).back() == array(Strings(3, bulk("new"))));
  CHECK(client.pipeline({"EXISTS a b absent a", "TOUCH a b c", "UNLINK a absent", "DEL b c a"}) ==
        Strings{integer(3), integer(3), integer(1), integer(2)});
  for (const char* line : {"MSETNX a 1 b 2", "RENAME a b", "SUNION a b", "BLPOP a b 1",
                           "EVAL 'return 1' 2 a b", "WATCH a b"}) {
    CHECK(client(line) == cross_slot);
  }
  CHECK(client("MSET a 1 b") == "-ERR wrong number of arguments for 'mset' command\r\n");
}

TEST_CASE_METHOD(OnCluster, "commands about all keys reach all shards") {
  Strings mset{"MSET"};
  for (int i = 0; i < 2000; ++i) mset.insert(mset.end(), {"key" + std::to_string(i), "v"});
  client.call(mset);
  CHECK(client("DBSIZE") == integer(2000));
  CHECK(resp::elements_of(client("KEYS key1*")).size() == 1111);
  CHECK_THAT(client("RANDOMKEY"), Contains("key"));

  // The cursor may go on through another sidecar.
  const Nearside second(cluster[0].url());
  Conn other = second.connect();
  std::set<std::string> seen;
  std::string cursor = "0";
  do {
    std::swap(client, other);
    const std::string reply = client("SCAN " + cursor + " COUNT 90");
    const auto parts = resp::elements_of(reply);
    cursor = resp::text_of(parts.at(0));
    for (const auto key : resp::elements_of(parts.at(1))) seen.emplace(key);
    REQUIRE(std::stoull(cursor) < 1ULL << 53);
  } while (cursor != "0");
  CHECK(seen.size() == 2000);
  CHECK(client("SCAN x") == "-ERR invalid cursor\r\n");

  const std::string sha = client.text("SCRIPT LOAD \"return redis.call('incr',KEYS[1])\"");
  client.call({"FUNCTION", "LOAD",
               "#!lua name=l\nredis.register_function('f', function(k) return "
               "redis.call('incr',k[1]) end)"});
  for (const std::string& key : shard_keys) {
    CHECK(client.pipeline({fmt::format("EVALSHA {} 1 {}", sha, key), "FCALL f 1 " + key}) ==
          Strings{integer(1), integer(2)});
  }
  CHECK(client("SCRIPT EXISTS " + sha + " ffff") == array({integer(1), integer(0)}));
  cluster[2]("SCRIPT FLUSH");
  CHECK(client("SCRIPT EXISTS " + sha) == array({integer(0)}));
  CHECK_THAT(client("SCRIPT KILL"), StartsWith("-NOTBUSY"));
  warm(client, "MGET a b c");
  CHECK(client.pipeline({"FLUSHALL", "MGET a b c", "DBSIZE", "RANDOMKEY", "WAIT 0 0"}) ==
        Strings{ok, array({nil, nil, nil}), integer(0), nil, integer(0)});
}

TEST_CASE_METHOD(OnCluster, "transactions and blocking commands work on a Cluster") {
  for (const std::string& key : shard_keys) {
    CHECK(
        client.pipeline({"MULTI", "SETEX " + key + " 99 v", "PUBLISH c m", "EXEC", "GET " + key}) ==
        Strings{ok, queued, queued, array({ok, integer(0)}), bulk("v")});
  }
  const Strings crossed = client.pipeline({"MULTI", "DEL a", "DEL b", "EXEC", "EXISTS a"});
  CHECK(crossed[2] == cross_slot);
  CHECK_THAT(crossed[3], StartsWith("-EXECABORT"));
  CHECK(crossed[4] == integer(1));
  CHECK_THAT(client.pipeline({"MULTI", "DEL a", "NOSUCH", "EXEC"}).back(),
             StartsWith("-EXECABORT") && Contains("NOSUCH"));

  CHECK(client.pipeline({"WATCH a", "GET a", "GET b"}) == Strings{ok, bulk("v"), bulk("v")});
  cluster[2]("SET a changed");
  CHECK(client.pipeline({"MULTI", "SET a mine", "EXEC"}).back() == "*-1\r\n");
  CHECK(client.pipeline({"WATCH a", "MULTI", "DISCARD"}).back() == ok);
  cluster[2]("SET a again");
  CHECK(client.pipeline({"MULTI", "SET a mine", "EXEC", "WATCH a", "MULTI", "GET a", "EXEC"})
            .back() == array({bulk("mine")}));

  CHECK_THAT(client.pipeline({"WATCH a", "AUTH default other", "UNWATCH"})[1],
             Contains("the login cannot change"));
  client.call({"EVAL",
               "redis.call('incr',KEYS[1]) return {err='TRYAGAIN Multiple keys request during "
               "rehashing of slot'}",
               "1", "n"});
  CHECK(client("GET n") == bulk("1"));

  Conn worker = nearside.connect();
  const std::string id = worker.text("CLIENT ID");
  worker.send({"BLPOP {a}q 0", "BLPOP {c}q 0"});
  client("RPUSH {a}q job");
  CHECK(worker.read() == array({bulk("{a}q"), bulk("job")}));
  CHECK(eventually([&] { return client("CLIENT UNBLOCK " + id) == integer(1); }));
  CHECK(worker.read() == "*-1\r\n");
}

TEST_CASE_METHOD(OnCluster, "pub/sub of all kinds spans the Cluster") {
  Redis twin;
  for (const std::string protocol : {"2", "3"}) {
    Conn ours = nearside.connect();
    Conn theirs = twin.connect();
    for (Conn* conn : {&ours, &theirs}) {
      (*conn)("HELLO " + protocol);
      conn->send(
          {"SSUBSCRIBE a b", "SUBSCRIBE news", "SSUBSCRIBE c a", "PSUBSCRIBE p*", "PING", "GET k"});
    }
    CHECK(ours.read(8) == theirs.read(8));
    for (const char* line :
         {"SPUBLISH a 1", "SPUBLISH b 2", "SPUBLISH c 3", "PUBLISH news 4", "PUBLISH px 5"}) {
      CHECK(client(line) == twin(line));
      CHECK(ours.read() == theirs.read());
    }
    CHECK(client("PUBSUB SHARDNUMSUB a b x") == twin("PUBSUB SHARDNUMSUB a b x"));
    cluster[2]("PUBLISH news direct");
    CHECK_THAT(ours.read(), Contains("direct"));
    for (Conn* conn : {&ours, &theirs})
      conn->send({"SUNSUBSCRIBE b c x", "SUNSUBSCRIBE", "SUNSUBSCRIBE", "UNSUBSCRIBE",
                  "PUNSUBSCRIBE", "GET k"});
    CHECK(ours.read(8) == theirs.read(8));
  }
}

TEST_CASE_METHOD(OnCluster, "Nearside presents itself as one server that owns every slot") {
  CHECK(resp::field_of(client("HELLO 2"), "mode") == bulk("standalone"));
  CHECK_THAT(client("INFO"), Contains("redis_version:") && Contains("loading:0") &&
                                 Contains("_mode:standalone") && Contains("cluster_enabled:1"));
  const int port = nearside.address().port;
  CHECK_THAT(client("CLUSTER SLOTS"),
             StartsWith("*1\r\n*3\r\n:0\r\n:16383\r\n*4\r\n" + bulk("127.0.0.1") + integer(port)));
  CHECK_THAT(client("CLUSTER NODES"),
             Contains(fmt::format(" 127.0.0.1:{}@", port)) && Contains("0-16383"));
  CHECK_THAT(client("CLUSTER SHARDS"), Contains(integer(port)));
  CHECK_THAT(client("CLUSTER INFO"), Contains("cluster_state:ok"));
  CHECK(client.pipeline({"READONLY", "ASKING", "SELECT 0", "SET a 1", "CLUSTER KEYSLOT a",
                         "CLUSTER COUNTKEYSINSLOT 15495"}) ==
        Strings{ok, ok, ok, ok, integer(15495), integer(1)});
  for (const char* line : {"CLUSTER RESET", "SHUTDOWN"})
    CHECK_THAT(client(line), StartsWith("-ERR nearside"));
  CHECK(count_of(client.text("CACHE.HEALTH"), "role=primary") == 3);

  Process benchmark(words(
      fmt::format("redis-benchmark -p {} -t set,get,mset,lrange_100 -n 500 -r 100 -P 4 -q", port)));
  CHECK(benchmark.wait() == 0);
  CHECK_THAT(benchmark.output(), !Contains("rror"));

  CHECK(client("MONITOR") == ok);
  for (std::size_t i = 0; i < 3; ++i) {
    cluster[i]("SET " + shard_keys[i] + " seen");
    CHECK(eventually([&] { return count_of(client.read(), "seen") == 1; }));
  }
  client.close();
}

TEST_CASE("a Cluster is found through a client's own login and host names") {
  Cluster cluster(false, {"--cluster-announce-hostname", "localhost",
                          "--cluster-preferred-endpoint-type", "hostname"});
  for (std::size_t i = 0; i < 3; ++i) {
    cluster[i].direct().pipeline(
        {"ACL SETUSER plain on >pw ~* +@read +@write", "CONFIG SET requirepass pw"});
  }
  const std::string url =
      fmt::format("redis://127.0.0.1:{},127.0.0.1:{}", free_port(), cluster[0].port());
  Nearside nearside(url);
  nearside.login = "AUTH pw";
  CHECK_THAT(nearside.connect()("GET a"), StartsWith("-NOAUTH"));

  // This user may not even ask for the slot map.
  Conn plain = nearside.connect();
  CHECK(plain.pipeline({"AUTH plain pw", "MSET a 1 b 2 c 3", "MGET a b c"}).back() ==
        array({bulk("1"), bulk("2"), bulk("3")}));
  CHECK_THAT(plain("DBSIZE"), Contains("CLUSTER SLOTS"));

  Conn client = nearside.connect();
  client("AUTH pw");
  CHECK(warm(client, "GET a") == bulk("1"));
  CHECK(eventually([&] { return client("DBSIZE") == integer(3); }));
  CHECK(count_of(client.text("CACHE.HEALTH"), "address=localhost:") == 3);
}

TEST_CASE("several hosts that are no Cluster are refused") {
  Redis first;
  Redis second;
  const Nearside nearside(fmt::format("{},127.0.0.1:{}", first.url(), second.port()));
  CHECK_THAT(nearside.connect()("SET k v"), Contains("no Cluster node"));
}

}  // namespace nearside::test
