#include "nearside/resp/reader.hpp"
#include "support/servers.hpp"

namespace nearside::test {

TEST_CASE_METHOD(Stack, "the stats say why reads missed") {
  client("GET k");
  client("GET k");
  redis("SET k v");
  client("TIME");
  client("GET k");
  client("CACHE.EVICT KEY k");
  client("GET k");
  client("DUMP k");
  client.pipeline({"SET k w", "GET k"});
  const std::string stats = client.text("CACHE.STATS");
  for (const char* name : {"hits", "misses_cold", "misses_invalidated", "misses_evicted",
                           "misses_not_cacheable", "misses_barrier"}) {
    INFO(name);
    CHECK(field(stats, name) == 1);
  }
  CHECK(field(stats, "misses") == 5);
  CHECK_THAT(client.text("INFO nearside"), StartsWith("# Nearside\r\nhits:1\r\n"));
  CHECK_THAT(client.text("INFO server NEARSIDE"), Contains("redis_version:") && Contains("hits:1"));
}

TEST_CASE_METHOD(Stack, "CACHE.EVICT drops keys here and leaves Redis alone") {
  redis("MSET a:1 v a:2 v a* v b:1 v b:2 v");
  client.pipeline({"MGET a:1 a:2 a* b:1 b:2", "STRLEN a:1"});
  CHECK(client("CACHE.EVICT PREFIX a*") == integer(1));
  CHECK(client("CACHE.EVICT KEY b:1 b:1 absent") == integer(1));
  CHECK(client("cache.evict pattern a:[12] nothing*") == integer(2));
  CHECK(nearside.stat("entries") == 1);
  CHECK(redis("DBSIZE") == integer(5));
}

TEST_CASE_METHOD(Stack, "CACHE.EVICT takes every reply that is cached for a key") {
  Strings reads;
  for (int i = 0; i < 600; ++i)
    reads.push_back("GETRANGE k" + std::to_string(i / 6) + " 0 " + std::to_string(i));
  client.pipeline(reads);
  REQUIRE(nearside.stat("entries") == 600);
  CHECK(client("CACHE.EVICT PREFIX k") == integer(100));
  CHECK(nearside.stat("entries") == 0);
}

TEST_CASE_METHOD(Stack, "CACHE.HOTKEYS and CACHE.KEYS show the caller's keys alone") {
  client.pipeline(Strings(30, "GET first"));
  client.pipeline(Strings(20, "MGET second first"));
  client("HGETALL third");
  CHECK(client("CACHE.HOTKEYS 2") ==
        array({array({bulk("first"), integer(50)}), array({bulk("second"), integer(20)})}));
  CHECK(client("CACHE.KEYS *ir*") == array({bulk("first"), bulk("third")}));
  CHECK(resp::elements_of(client("CACHE.KEYS * 2")).size() == 2);
  for (const char* line : {"CACHE.KEYS * x", "CACHE.HOTKEYS -1"})
    CHECK_THAT(client(line), StartsWith("-ERR syntax"));
  CHECK(client.pipeline({"AUTH default other", "CACHE.HOTKEYS", "CACHE.KEYS *"}) ==
        Strings{ok, array({}), array({})});
}

TEST_CASE_METHOD(Stack, "a walk through many entries finishes before the next command") {
  redis("DEBUG POPULATE 20000");
  client("CACHE.WARM *");
  CHECK(client.pipeline({"CACHE.EVICT PREFIX key:1", "CACHE.KEYS key:1*", "MULTI",
                         "CACHE.EVICT PREFIX key:", "EXEC"}) ==
        Strings{integer(11'111), array({}), ok, queued, array({integer(8889)})});
}

TEST_CASE("CACHE.INSPECT describes a key or says why it is not cached") {
  Stack stack({"rules=[{prefix: 'no:', cache: false}]"});
  const auto inspect = [&](const std::string& key, const std::string& name) {
    return std::string(resp::text_of(resp::field_of(stack.client("CACHE.INSPECT " + key), name)));
  };
  stack.redis("SET k v EX 100");
  stack.client("GET other");  // by its reply, Nearside is connected
  CHECK(inspect("k", "reason") == "not read lately");
  for (int i = 0; i < 3; ++i) stack.client("GET k");
  CHECK(inspect("k", "tier") == "memory");
  CHECK(inspect("k", "hits") == "2");
  CHECK(std::stoi(inspect("k", "expires_in_ms")) <= 100'000);
  stack.client("DEL k");
  CHECK(inspect("k", "reason") == "invalidated");
  CHECK(inspect("no:k", "reason") == "its rule has cache: false");
  CHECK(inspect("no:k", "rule") == "no:");
}

TEST_CASE_METHOD(Stack, "CACHE commands check their arguments and take their turn") {
  CHECK(client("CACHE.GET") == "-ERR wrong number of arguments for 'cache.get' command\r\n");
  CHECK(client("CACHE.GET k SOON") == "-ERR syntax error\r\n");
  CHECK_THAT(client("CACHE.EVICT TAG t"), StartsWith("-ERR syntax error"));
  CHECK_THAT(client("CACHE.NOSUCH"), StartsWith("-ERR unknown command 'CACHE.NOSUCH'"));
  CHECK(count_of(client("CACHE.HELP"), "+CACHE.") == 24);
  CHECK(client.pipeline({"MULTI", "SET k v", "CACHE.GET k", "CACHE.SYNC", "EXEC"}) ==
        Strings{ok, queued, queued, queued, array({ok, bulk("v"), ok})});
}

}  // namespace nearside::test
