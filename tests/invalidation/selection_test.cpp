#include <fmt/format.h>

#include "nearside/invalidation/index_keys.hpp"
#include "nearside/resp/reader.hpp"
#include "support/relay.hpp"
#include "support/topologies.hpp"

namespace nearside::test {

TEST_CASE("DEPENDS cascades through chains, diamonds and cycles", "[simulated]") {
  Deployment redis(ON_ALL_TOPOLOGIES);
  const Nearside nearside(redis.url());
  Conn client = nearside.connect();
  Strings chain;
  for (int i = 0; i < 300; ++i)
    chain.push_back(fmt::format("CACHE.SET c{} v DEPENDS c{}", i + 1, i));
  client.pipeline(chain);
  CHECK(client("CACHE.INVALIDATE KEY c200") == integer(101));
  CHECK(client("CACHE.INVALIDATE KEY c0") == integer(199));

  client.pipeline({"CACHE.SET a v TAG t DEPENDS a DEPENDS d", "CACHE.SET b v DEPENDS a",
                   "CACHE.SET c v DEPENDS a DEPENDS b", "CACHE.SET d v DEPENDS b DEPENDS c",
                   "CACHE.SET e v DEPENDS d", "SET other v"});
  warm(client, "GET e");
  CHECK(client.pipeline({"CACHE.INVALIDATE TAG t", "GET e"}) == Strings{integer(5), nil});
  CHECK(client("KEYS [^n]*") == array({bulk("other")}));

  Strings dense;
  for (int i = 0; i < 40 * 40; ++i)
    dense.push_back(fmt::format("CACHE.SET n{} v DEPENDS n{}", i / 40, i % 40));
  client.pipeline(dense);
  CHECK(client("CACHE.INVALIDATE KEY n7") == integer(40));
  CHECK(client("KEYS n[0-9]*") == array({}));
}

TEST_CASE_METHOD(Stack, "a chain holds where a link in it has expired", "[simulated]") {
  client.pipeline({"CACHE.SET b v PX 1 DEPENDS a", "CACHE.SET c v DEPENDS b",
                   "CACHE.SET leaf v PX 1 DEPENDS a"});
  const std::string index = invalidation::dependents_index("a");
  CHECK(eventually([&] { return redis("ZCARD " + index) == integer(1); }));
  CHECK(eventually([&] { return redis("TTL " + index) == integer(-1); }));
  CHECK(client("CACHE.INVALIDATE KEY a") == integer(1));
  CHECK(redis("DBSIZE") == integer(0));
}

TEST_CASE("a prefix is literal and a pattern is a glob, on every primary", "[simulated]") {
  Deployment redis(ON_ALL_TOPOLOGIES);
  const Nearside nearside(redis.url());
  Conn client = nearside.connect();
  const Strings prefixes{"a*", "a?", "a[b]", "a\\"};
  for (const std::string& prefix : prefixes) client.call({"MSET", prefix, "v", prefix + "x", "v"});
  Strings writes{"SET ab v", "SET abx v", "CACHE.SET tagged v TAG t",
                 "CACHE.SET child v DEPENDS many:absent", "CACHE.SET grandchild v DEPENDS child"};
  for (int i = 0; i < 3000; ++i) writes.push_back(fmt::format("SET many:{} v", i));
  client.pipeline(writes);
  for (const std::string& prefix : prefixes)
    CHECK(client.call({"CACHE.INVALIDATE", "PREFIX", prefix}) == integer(2));

  warm(client, "GET many:7");
  CHECK(client.pipeline({"CACHE.INVALIDATE PATTERN many:[0-9] a?x", "GET many:7",
                         "CACHE.INVALIDATE PREFIX many:", "CACHE.INVALIDATE PATTERN *:tag:*",
                         "CACHE.INVALIDATE TAG t", "KEYS *"}) ==
        Strings{integer(11), nil, integer(2992), integer(0), integer(1), array({bulk("ab")})});
  for (Redis* primary : redis.primaries()) CHECK(primary->calls("keys") == 1);
}

TEST_CASE("an invalidation that fails part-way says how far it got, and can be repeated",
          "[simulated]") {
  Deployment redis(Deployment::Kind::cluster);
  const Nearside nearside(redis.url());
  Conn client = nearside.connect();
  Strings writes;
  for (int i = 0; i < 900; ++i) {
    writes.push_back(fmt::format("CACHE.SET k:{} v TAG t", i));
    writes.push_back(fmt::format("CACHE.SET child:{0} v DEPENDS k:{0}", i));
  }
  client.pipeline(writes);
  const std::string line = GENERATE("CACHE.INVALIDATE PREFIX k:", "CACHE.INVALIDATE TAG t");
  const auto left = [&] { return std::ssize(resp::elements_of(client("KEYS [kc]*:[0-9]*"))); };

  Redis& refusing = *redis.primaries()[2];
  refusing("ACL SETUSER default resetkeys ~nearside:* ~k:* (+@read ~*)");
  const std::string error = client(line);
  CHECK_THAT(error, StartsWith(fmt::format("-NOPERM nearside: the invalidation stopped after "
                                           "deleting {} keys, and it is safe to repeat: ",
                                           1800 - left())));
  refusing("ACL SETUSER default allkeys");
  const long long rest = left();
  CHECK((rest > 0 && rest < 1800));
  CHECK(client(line) == integer(rest));
}

TEST_CASE("invalidations follow keys whose slot is moving", "[simulated]") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  client.pipeline({"CACHE.SET {a}1 v TAG t", "CACHE.SET {a}2 v TAG t", "SET {a}3 v", "SET {a}4 v"});
  cluster.begin_move("a", 2, 0);
  cluster.move_key("{a}1", 2, 0);
  cluster.move_key("{a}3", 2, 0);
  CHECK(client("CACHE.INVALIDATE TAG t") == integer(2));
  CHECK(client("CACHE.INVALIDATE PREFIX {a}") == integer(2));

  client.send({"CACHE.SET {a}5 v TAG t"});
  CHECK(eventually([&] { return nearside.stat("redirects") > 8; }));
  cluster.finish_move("a", 2, 0);
  CHECK(client.read() == ok);
  CHECK(client("CACHE.INVALIDATE TAG t") == integer(1));
}

TEST_CASE("under del_invalidates, DEL and UNLINK cascade and keep their replies", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url(), {"rules=[{prefix: 'p:', del_invalidates: true}]"});
  Conn client = nearside.connect();
  const auto fill = [&] {
    client.pipeline({"MSET p:1 v plain v", "CACHE.SET child v DEPENDS p:1",
                     "CACHE.SET spared v DEPENDS plain"});
    warm(client, "GET child");
  };

  fill();
  CHECK(client.pipeline({"DEL p:1 plain p:2", "MGET child spared"}) ==
        Strings{integer(2), array({nil, bulk("v")})});
  fill();
  CHECK(client.pipeline({"MULTI", "GET p:1", "UNLINK p:1", "EXEC", "GET child"}) ==
        Strings{ok, queued, queued, array({bulk("v"), integer(1)}), nil});
  fill();
  client.send({"CLIENT REPLY SKIP", "DEL p:1", "GET child"});
  CHECK(client.read() == nil);

  fill();
  client.pipeline({"MULTI", "DEL p:1", "DISCARD", "MULTI", "GET p:1", "EXEC"});
  client.pipeline({"WATCH p:1", "SET p:1 w", "MULTI", "DEL p:1", "EXEC"});
  CHECK(client("MGET p:1 child") == array({bulk("w"), bulk("v")}));

  client.send({"DEL p:1"});
  client.close();
  CHECK(eventually([&] { return redis("GET child") == nil; }));
}

TEST_CASE("a deletion in a transaction cascades in the database that it ran in", "[simulated]") {
  Stack stack({rule("del_invalidates: true")});
  for (const char* select : {"SELECT 2", "SELECT 1", "SELECT 0"})
    stack.client.pipeline({select, "CACHE.SET of_p v DEPENDS p", "CACHE.SET of_q v DEPENDS q"});
  stack.client.pipeline({"MULTI", "DEL p", "SELECT 1", "SELECT 99", "DEL q", "SELECT 2", "EXEC"});
  CHECK(stack.client.pipeline(
            {"EXISTS of_p of_q", "SELECT 1", "KEYS of_*", "SELECT 0", "KEYS of_*"}) ==
        Strings{integer(2), ok, array({bulk("of_p")}), ok, array({bulk("of_q")})});
}

TEST_CASE("a deletion cascades though its client is closed while it is under way", "[simulated]") {
  RelayedStack stack({rule("del_invalidates: true")});
  const std::string id = std::to_string(stack.client.number("CLIENT ID"));
  stack.client("CACHE.SET child v DEPENDS p");
  stack.relay.hold_lanes();
  stack.client.send({"DEL p"});
  REQUIRE(eventually([&] { return stack.redis.calls("del") == 1; }));
  CHECK(stack.nearside.connect()("CLIENT KILL ID " + id) == integer(1));
  stack.relay.release();
  CHECK(eventually([&] { return stack.redis("EXISTS child") == integer(0); }));
}

TEST_CASE_METHOD(Stack, "LOCAL values stay apart from Redis, and from other users", "[simulated]") {
  CHECK(client.pipeline({"CACHE.SET k here XX LOCAL", "CACHE.SET k here LOCAL", "GET k",
                         "CACHE.SET k other NX LOCAL", "SET k there", "CACHE.GET k LOCAL",
                         "CACHE.GET k", "FLUSHALL", "CACHE.GET k LOCAL"}) ==
        Strings{nil, ok, nil, nil, ok, bulk("here"), bulk("there"), ok, bulk("here")});
  CHECK(nearside.connect()("CACHE.GET k LOCAL") == bulk("here"));
  CHECK(nearside.connect().pipeline({"SELECT 1", "CACHE.GET k LOCAL"}).back() == nil);
  CHECK(nearside.connect().pipeline({"AUTH default other", "CACHE.GET k LOCAL"}).back() == nil);
  CHECK_THAT(client("CACHE.GET k LOCAL FRESH"), Contains("LOCAL goes with no other option"));

  for (const char* line : {"CACHE.EVICT KEY k", "CACHE.INVALIDATE KEY k", "CACHE.EVICT PREFIX k",
                           "CACHE.INVALIDATE PATTERN ?"}) {
    CHECK(client.pipeline({"CACHE.SET k v LOCAL", line, "CACHE.GET k LOCAL"}).back() == nil);
  }
  client("CACHE.SET k v PX 20 LOCAL");
  CHECK(eventually([&] { return client("CACHE.GET k LOCAL") == nil; }));
  CHECK_THAT(client.call({"CACHE.SET", "k", std::string(2 << 20, 'v'), "LOCAL"}),
             Contains("does not fit"));
  CHECK(redis("DBSIZE") == integer(0));
}

TEST_CASE("PRIORITY decides which keys give way", "[simulated]") {
  const TempDir directory;
  Stack stack({"cache.max_entries=10", "cache.policy=lru",
               "write_behind.directory=" + directory.path(),
               rule(GENERATE("durability: immediate", "durability: deferred"))});
  Conn& client = stack.client;
  client("GET vip");  // so that the login's rights are known
  client.pipeline({"CACHE.SET vip v PRIORITY critical", "CACHE.SET mine v PRIORITY high LOCAL",
                   "CACHE.SET plain v", "CACHE.SET demoted v PRIORITY high", "CACHE.SET demoted v",
                   "CACHE.DRAIN"});
  for (const char* line : {"GET vip", "GET plain", "GET demoted"}) warm(client, line);
  for (int i = 0; i < 50; ++i) client(fmt::format("GET other:{}", i));
  CHECK(client("CACHE.KEYS [^o]*") == array({bulk("vip")}));
  CHECK(client("CACHE.GET mine LOCAL") == bulk("v"));
}

}  // namespace nearside::test
