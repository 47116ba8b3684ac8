#include <fmt/format.h>

#include "nearside/invalidation/index_keys.hpp"
#include "nearside/resp/reader.hpp"
#include "support/topologies.hpp"

namespace nearside::test {

TEST_CASE("any sidecar invalidates what another has tagged", "[simulated]") {
  Deployment redis(ON_ALL_TOPOLOGIES);
  {
    const Nearside first(redis.url());
    Conn client = first.connect();
    CHECK(client.pipeline({"CACHE.SET a 1 TAG red", "CACHE.SET b 2 EX 100 TAG blue TAG red",
                           "CACHE.SET c 3 TAG blue", "HSET h f v", "CACHE.TAG h red green",
                           "CACHE.TAG absent red", "GET a"}) ==
          Strings{ok, ok, ok, integer(1), integer(1), integer(0), bulk("1")});
  }
  CHECK(redis("GET b") == bulk("2"));
  CHECK(redis("TTL a") == integer(-1));
  CHECK(resp::integer_of(redis("TTL b")) > 90);

  const Nearside second(redis.url());
  const Nearside third(redis.url());
  Conn client = second.connect();
  Conn reader = third.connect();
  warm(client, "GET a");
  warm(reader, "GET b");
  CHECK(client.pipeline({"CACHE.INVALIDATE TAG red unknown", "MGET a b c", "EXISTS h",
                         "CACHE.INVALIDATE TAG red"}) ==
        Strings{integer(3), array({nil, nil, bulk("3")}), integer(0), integer(0)});
  CHECK(eventually([&] { return reader("GET b") == nil; }));
  CHECK(client("cache.invalidate tag blue green") == integer(1));
  CHECK(redis.keys() == 0);
  CHECK(second.stat("keys_purged") == 4);
}

TEST_CASE("CACHE.SET has the conditions of SET, and one that fails tags nothing", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url());
  Conn client = nearside.connect();
  CHECK(client.pipeline({"CACHE.SET k 1 XX TAG t", "CACHE.SET k 2 NX", "CACHE.SET k 3 NX TAG t",
                         "CACHE.INVALIDATE TAG t", "CACHE.SET k 4 XX PX 100000 TAG t", "GET k",
                         "CACHE.SET k 5 TAG t", "CACHE.SET k 6 TAG t", "GET k", "TTL k"}) ==
        Strings{nil, ok, nil, integer(0), ok, bulk("4"), ok, ok, bulk("6"), integer(-1)});
  client("HELLO 3");
  CHECK(client("CACHE.SET k v NX TAG t") == "_\r\n");

  const std::string odd("{a}\0 *\r\n\xff", 9);
  const std::string large(3 << 20, 'v');
  CHECK(client.call({"CACHE.SET", odd, large, "TAG", odd}) == ok);
  CHECK(client.call({"CACHE.SET", "}{", "v", "DEPENDS", odd}) == ok);
  CHECK((client.call({"GET", odd}) == bulk(large)));
  CHECK(client.call({"CACHE.INVALIDATE", "TAG", odd}) == integer(2));
}

TEST_CASE_METHOD(Stack, "bad arguments to the tag commands change nothing", "[simulated]") {
  for (const char* options : {"EX", "EX 1 PX 1", "NX XX", "TAG", "KEEPTTL", "DEPENDS"})
    CHECK(client(fmt::format("CACHE.SET k v {}", options)) == "-ERR syntax error\r\n");
  CHECK_THAT(client("CACHE.SET k v EX 0"), Contains("invalid expire time"));
  CHECK_THAT(client("CACHE.SET k v EX 9223372036854775807 TAG t"), Contains("invalid expire time"));
  CHECK_THAT(client("CACHE.SET k v PX soon"), Contains("not an integer"));
  CHECK_THAT(client("CACHE.SET k v PRIORITY top"), Contains("low, normal, high or critical"));
  CHECK_THAT(client("CACHE.SET k v LOCAL TAG t"), Contains("LOCAL value cannot have TAG"));
  CHECK_THAT(client("CACHE.SET k v" + repeat(" TAG t", 513)), Contains("at most 512"));
  CHECK_THAT(client("CACHE.INVALIDATE ALL x"), Contains("expected KEY, TAG, PREFIX or PATTERN"));
  for (const char* line : {"CACHE.SET k v TAG ''", "CACHE.TAG k ''", "CACHE.INVALIDATE TAG ''",
                           "CACHE.INVALIDATE PREFIX a ''", "CACHE.INVALIDATE PATTERN ''"}) {
    CHECK_THAT(client(line), Contains("cannot be empty"));
  }
  CHECK(redis("DBSIZE") == integer(0));
  CHECK(client("CACHE.SET k v EX 4000000000000000 TAG t" + repeat(" TAG u", 511)) == ok);
  CHECK(client("CACHE.INVALIDATE TAG t") == integer(1));
}

TEST_CASE("tag commands run as their caller, in its database", "[simulated]") {
  Stack stack;
  Conn& client = stack.client;
  stack.redis("ACL SETUSER app on >pw +@all ~app:*");
  stack.redis("ACL SETUSER tagger on >pw +@all ~app:* ~nearside:*");
  client.pipeline({"CACHE.SET secret v TAG t", "SET app:1 v", "SELECT 1", "CACHE.SET k v TAG t"});
  CHECK(client("CACHE.INVALIDATE TAG t") == integer(1));

  client.pipeline({"SELECT 0", "AUTH app pw"});
  CHECK_THAT(client("CACHE.SET app:2 v TAG t"), StartsWith("-NOPERM"));
  CHECK_THAT(client("CACHE.INVALIDATE TAG t"), StartsWith("-NOPERM"));
  CHECK(client("CACHE.INVALIDATE PREFIX app:") == integer(1));
  CHECK_THAT(stack.nearside.log(), Contains("do not follow DEPENDS"));
  client("AUTH tagger pw");
  for (const char* line : {"CACHE.INVALIDATE TAG t", "CACHE.INVALIDATE KEY secret",
                           "CACHE.INVALIDATE PREFIX sec", "CACHE.TAG secret u"}) {
    CHECK_THAT(client(line), StartsWith("-NOPERM"));
  }
  CHECK(stack.nearside.connect()("CACHE.INVALIDATE TAG t") == integer(1));
}

TEST_CASE("tag commands need a login, and a Redis that may be written", "[simulated]") {
  Stack locked({}, {"--requirepass", "pw"});
  locked.nearside.login = "AUTH pw";
  Stack read_only({"upstream.read_only=true"});
  for (const char* line : {"CACHE.SET k v", "CACHE.SET k v TAG t", "CACHE.TAG k t",
                           "CACHE.INVALIDATE KEY k", "CACHE.INVALIDATE PREFIX k"}) {
    CHECK_THAT(locked.client(line), StartsWith("-NOAUTH"));
    CHECK_THAT(read_only.client(line), StartsWith("-READONLY"));
  }
  CHECK_THAT(locked.client("CACHE.SET k v LOCAL"), StartsWith("-NOAUTH"));
}

TEST_CASE("in a transaction, only what is one command in Redis is queued", "[simulated]") {
  const auto kind = ON_SERVER_AND_CLUSTER;
  Deployment redis(kind);
  const Nearside nearside(redis.url());
  Conn client = nearside.connect();
  CHECK(client.pipeline({"MULTI", "CACHE.SET k v", "EXEC"}).back() == array({ok}));
  const Strings tagged = client.pipeline({"MULTI", "CACHE.SET k w TAG t", "CACHE.TAG k u", "EXEC"});
  if (kind == Deployment::Kind::cluster) {
    CHECK_THAT(tagged[1], Contains("cannot be part of a transaction"));
    CHECK_THAT(tagged[3], StartsWith("-EXECABORT"));
  } else {
    CHECK(tagged == Strings{ok, queued, queued, array({ok, integer(1)})});
  }
  CHECK_THAT(client.pipeline({"MULTI", "CACHE.INVALIDATE KEY k", "EXEC"}).back(),
             StartsWith("-EXECABORT"));
  CHECK(client.pipeline({"WATCH k", "CACHE.INVALIDATE KEY k", "MULTI", "GET k", "EXEC"}) ==
        Strings{ok, integer(1), ok, queued, "*-1\r\n"});
}

TEST_CASE("a tag is invalidated while Redis is out of memory", "[simulated]") {
  Stack stack;
  stack.client.pipeline({"CACHE.SET a v TAG t", "CACHE.SET b v DEPENDS a"});
  stack.redis("CONFIG SET maxmemory 1");
  CHECK_THAT(stack.client("CACHE.SET c v TAG t"), Contains("OOM"));
  CHECK(stack.client("CACHE.INVALIDATE TAG t") == integer(2));
  CHECK(stack.redis("DBSIZE") == integer(0));
}

TEST_CASE_METHOD(Stack, "pruning goes on while Redis is out of memory", "[simulated]") {
  client.pipeline({"CACHE.SET k v EX 5 TAG t", "PERSIST k", "CACHE.SET d v TAG t2", "DEL d",
                   "CONFIG SET maxmemory 1"});
  CHECK(eventually([&] { return redis("TTL " + invalidation::tag_index("t")) == integer(-1); }));
  CHECK(eventually([&] { return redis("EXISTS " + invalidation::tag_index("t2")) == integer(0); }));
}

TEST_CASE_METHOD(Stack, "pruners do not use up the logins", "[simulated]") {
  for (int i = 0; i < 1100; ++i) {
    const std::string user = "u" + std::to_string(i);
    redis("ACL SETUSER " + user + " on nopass +@all ~*");
    REQUIRE(client.pipeline({"AUTH " + user + " pw", "CACHE.SET k v TAG t"}) == Strings{ok, ok});
  }
}

TEST_CASE("an index of format 1 is still read, and still written", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const std::string golden = read_file(NEARSIDE_SOURCE_DIR "/tests/golden/tag_index_v1.txt");
  const Nearside nearside(redis.url());
  Conn client = nearside.connect();
  client.write(golden);
  client.read(count_of(golden, "\n"));
  const long long keys = redis.keys();
  CHECK(client("CACHE.SET product:2 v TAG products DEPENDS product:1") == ok);
  CHECK(redis.keys() == keys + 1);
  CHECK(client("CACHE.INVALIDATE PREFIX {user:7}") == integer(1));
  CHECK(client("CACHE.INVALIDATE TAG products") == integer(3));
  CHECK(redis.keys() == 0);
  CHECK(invalidation::claim_key("product:1") == "nearside:1:{3560}:claim:product:1");
}

TEST_CASE("the index shrinks as its members expire or are deleted", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url());
  Conn client = nearside.connect();
  Strings writes{"CACHE.SET kept v TAG big", "CACHE.SET deleted v TAG big TAG own", "DEL deleted"};
  for (int i = 0; i < 3000; ++i)
    writes.push_back(
        fmt::format("CACHE.SET k{0} v PX 100 TAG big TAG t{0} DEPENDS k{1}", i, -i - 1));
  client.pipeline(writes);
  const std::string big = invalidation::tag_index("big");
  CHECK(eventually([&] { return redis.keys() == 3 && redis("ZCARD " + big) == integer(1); }));
  CHECK(redis("TTL " + big) == integer(-1));
  CHECK(client("CACHE.INVALIDATE TAG big") == integer(1));
  CHECK(redis.keys() == 0);
}

TEST_CASE_METHOD(Stack, "100,000 tagged keys expire, and Redis's memory comes back",
                 "[simulated]") {
  client("CACHE.SET kept v EX 1000 TAG t");
  const long long before = redis.info("used_memory");
  for (int batch = 0; batch < 20; ++batch) {
    Strings writes;
    for (int i = 0; i < 5000; ++i)
      writes.push_back(fmt::format("CACHE.SET key:{}:{} v PX 500 TAG t", batch, i));
    client.pipeline(writes);
  }
  // In steps, so that it waits for as long as the pruner gets on.
  for (int left = 95'000; left >= 0; left -= 5000) {
    const std::string size = "ZCARD " + invalidation::tag_index("t");
    CHECK(eventually([&] { return redis.direct().number(size) <= left + 1; }));
  }
  CHECK(eventually([&] { return redis.info("used_memory") < before + (1 << 20); }));
  CHECK(eventually([&] { return redis("DBSIZE") == integer(3); }));
}

TEST_CASE("an index lives as long as its longest-lived member", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url());
  Conn client = nearside.connect();
  const auto life = [&](const std::string& tag) {
    const std::string index = invalidation::tag_index(tag);
    const std::string agenda = invalidation::agenda_key(invalidation::bucket_of(index));
    const long long ttl = client.number("TTL " + index);
    return ttl < 0 ? std::max(ttl, client.number("TTL " + agenda))
                   : std::min(ttl, client.number("TTL " + agenda));
  };
  client.pipeline({"CACHE.SET a v EX 1000 TAG t", "CACHE.SET b v EX 10 TAG t"});
  CHECK((life("t") >= 1000 && life("t") < 1020));
  client.pipeline({"RPUSH l v", "EXPIRE l 2000", "CACHE.TAG l t"});
  CHECK((life("t") >= 2000 && life("t") < 2020));

  client.pipeline({"CACHE.SET longer v EX 20 TAG u", "EXPIRE longer 5000",
                   "CACHE.SET rewritten v EX 20 TAG w", "SET rewritten w"});
  CHECK(eventually([&] { return life("u") > 4900 && life("w") == -1; }));
  CHECK(client("CACHE.INVALIDATE TAG u w") == integer(2));
}

}  // namespace nearside::test
