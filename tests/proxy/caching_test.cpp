
#include "nearside/base/clock.hpp"
#include "nearside/resp/reader.hpp"
#include "support/relay.hpp"

namespace nearside::test {

TEST_CASE_METHOD(Stack, "repeated reads of every type never reach Redis") {
  redis.direct().pipeline(
      {"SET s v", "HSET h f v", "RPUSH l a b", "SADD e 1", "SADD e2 1", "ZADD z 1 m"});
  for (const std::string line :
       {"GET s", "GET absent", "STRLEN s", "HGET h f", "HGETALL h", "LRANGE l 0 -1", "SMEMBERS e",
        "SINTER e e2", "ZRANGE z 0 -1 WITHSCORES", "ZUNION 2 z e", "EXISTS s", "EXISTS s absent s",
        "TYPE z", "MGET s absent"}) {
    INFO(line);
    const std::string expected = redis(line);
    CHECK(client(line) == expected);
    redis("CONFIG RESETSTAT");
    for (int i = 0; i < 5; ++i) CHECK(client(line) == expected);
    CHECK(redis.info("keyspace_hits") + redis.info("keyspace_misses") == 0);
  }
}

TEST_CASE_METHOD(Stack, "errors and changing replies are never cached") {
  redis.direct().pipeline({"SADD e 1", "SET s v EX 100"});
  for (int i = 0; i < 3; ++i)
    client.pipeline({"GET e", "SRANDMEMBER e", "DUMP s", "SORT_RO e GET s*"});
  for (const char* command : {"get", "srandmember", "dump", "sort_ro"})
    CHECK(redis.calls(command) == 3);
  CHECK(nearside.stat("entries") == 0);
}

TEST_CASE_METHOD(Stack, "a write made straight to Redis shows") {
  const auto [change, read, expected] = GENERATE(table<std::string, std::string, std::string>({
      {"SET a new", "GET a", bulk("new")},
      {"SET absent new", "GET absent", bulk("new")},
      {"DEL a", "MGET a b", array({nil, bulk("old")})},
      {"DEL b", "EXISTS a b", integer(1)},
      {"FLUSHDB", "GET a", nil},
      {"FLUSHALL ASYNC", "GET a", nil},
      {"EVAL \"redis.call('del','a')\" 0", "GET a", nil},
  }));
  redis("MSET a old b old");
  warm(client, read);
  redis(change);
  client("TIME");  // one network trip
  CHECK(client(read) == expected);
}

TEST_CASE_METHOD(Stack, "each argument list and database has its own entry") {
  redis.direct().pipeline({"HSET h a 1 b 2 ab 3", "SELECT 1", "HSET h a other"});
  CHECK(warm(client, "HGET h a") == bulk("1"));
  CHECK(warm(client, "HGET h b") == bulk("2"));
  CHECK(warm(client, "HMGET h a b") == array({bulk("1"), bulk("2")}));
  CHECK(warm(client, "HMGET h ab") == array({bulk("3")}));
  client("SELECT 1");
  CHECK(warm(client, "HGET h a") == bulk("other"));
  client("SWAPDB 0 1");
  CHECK(client("HGET h a") == bulk("1"));
}

TEST_CASE_METHOD(Stack, "nothing is served past its TTL even if Redis has not reaped it",
                 "[simulated]") {
  const std::string read = GENERATE("GET k", "MGET other k", "EXISTS other k");
  redis("DEBUG SET-ACTIVE-EXPIRE 0");
  const std::string absent = redis(read);
  redis("SET k v PX 200");
  const Time expired = read_clock() + 202ms;
  client(read);
  sim::sleep_until(expired);
  CHECK(client(read) == absent);
}

TEST_CASE("a read that joins a fetch after the key's TTL does not get its value", "[simulated]") {
  RelayedStack stack({"cache.max_staleness=1m"});
  stack.client("TIME");
  stack.relay.hold_lanes();
  stack.redis("SET k v PX 300");
  stack.client.send({"GET k"});
  REQUIRE(eventually([&] { return stack.redis("EXISTS k") == integer(0); }));
  Conn late = stack.nearside.connect();
  late.send({"GET k"});
  REQUIRE(eventually([&] { return stack.nearside.stat("shared_fetches") == 1; }));
  stack.relay.release();
  CHECK(late.read() == nil);
}

TEST_CASE_METHOD(Stack, "by default nothing in Redis is changed") {
  client("SET k v");
  warm(client, "GET k");
  CHECK(redis.direct().pipeline({"KEYS *", "GET k", "TTL k"}) ==
        Strings{array({bulk("k")}), bulk("v"), integer(-1)});
}

TEST_CASE("rules decide what is cached and for how long", "[simulated]") {
  Stack stack(
      {"rules=[{prefix: 'no:', cache: false}, {prefix: 'brief:', max_age: 30ms}, "
       "{prefix: 'nil:', not_found_ttl: 0s}]",
       "cache.max_entry_size=1KiB"});
  auto& [redis, nearside, client] = stack;
  redis.direct().call({"MSET", "no:k", "v", "brief:k", "v", "big", std::string(2000, 'v')});
  for (int i = 0; i < 3; ++i) client.pipeline({"GET no:k", "GET nil:k", "GET big", "MGET no:k"});
  CHECK(redis.calls("get") == 9);
  CHECK(redis.calls("mget") == 3);
  CHECK(nearside.stat("misses_not_cacheable") == 10);
  client("GET brief:k");
  CHECK(eventually([&] { return stack.client("CACHE.KEYS brief:*") == array({}); }));
  client("GET brief:k");
  CHECK(nearside.stat("misses_expired") == 1);
}

TEST_CASE_METHOD(RelayedStack, "MGET shares entries with GET and fetches only what it lacks",
                 "[simulated]") {
  redis.direct().pipeline({"MSET first 1 second 2 third 3", "SADD set 1"});
  client("GET first");
  CHECK(client("MGET first second absent set") == array({bulk("1"), bulk("2"), nil, nil}));
  CHECK_THAT(relay.sent_on_lanes(), Contains(encode({"MGET", "second", "absent", "set"})));
  CHECK(client.pipeline({"GET second", "GET absent"}) == Strings{bulk("2"), nil});
  CHECK(redis.calls("get") == 1);
  CHECK_THAT(client("GET set"), StartsWith("-WRONGTYPE"));
}

TEST_CASE_METHOD(RelayedStack, "a partly cached MGET is one moment's view and stays in order",
                 "[simulated]") {
  redis("MSET a 1 b 1");
  warm(client, "GET a");
  relay.hold_lanes();
  redis("MSET a 2 b 2");
  client.send({"MGET a b", "SET a 3"});
  REQUIRE(eventually([&] { return redis.calls("mget") == 1; }));
  relay.release();
  CHECK(client.read(2) == Strings{array({bulk("2"), bulk("2")}), ok});
}

TEST_CASE("MGET never shows half of an MSET", "[simulated]") {
  shake_network();
  Stack stack;
  Conn& client = stack.client;
  const sim::Actor writer([&] {
    for (int i = 0;; ++i) stack.redis(fmt::format("MSET a {0} b {0}", i));
  });
  int torn = 0;
  for (int i = 0; i < 3000; ++i) {
    client(i % 2 == 0 ? "GET a" : "GET b");
    const std::string reply = client("MGET a b");
    const auto values = resp::elements_of(reply);
    if (values.at(0) != values.at(1)) ++torn;
  }
  CHECK(torn == 0);
}

TEST_CASE("concurrent misses share one fetch even if its first client leaves", "[simulated]") {
  const std::string command = GENERATE("get", "mget");
  RelayedStack stack({"cache.max_staleness=1m", "upstream.timeout=1m"});
  const std::string expected =
      (stack.redis("SET k v"), command == "get" ? bulk("v") : array({bulk("v")}));
  stack.client("TIME");
  stack.relay.hold_lanes();
  std::vector<Conn> clients;
  for (int i = 0; i < 100; ++i) {
    clients.push_back(stack.nearside.connect());
    clients.back().send({command + " k"});
    if (i == 0) REQUIRE(eventually([&] { return stack.redis.calls(command) == 1; }));
  }
  REQUIRE(eventually([&] { return stack.nearside.stat("shared_fetches") == 99; }));
  clients.erase(clients.begin());
  stack.relay.release();
  for (Conn& conn : clients) CHECK(conn.read() == expected);
  CHECK(stack.redis.calls(command) == 1);
}

TEST_CASE_METHOD(Stack, "reads that do not pay cost Redis neither fills nor tracking") {
  redis("DEBUG POPULATE 50000");
  CHECK(warm(client, "GET early") == nil);
  const auto read_once = [&](int first, int count) {
    Strings reads;
    for (int i = first; i < first + count; ++i) reads.push_back("GET key:" + std::to_string(i));
    CHECK(client.pipeline(reads).back() == bulk("value:" + std::to_string(first + count - 1)));
  };
  read_once(0, 20'000);
  const long long commands = redis.info("total_commands_processed");
  const long long tracked = redis.info("tracking_total_keys");
  read_once(20'000, 30'000);
  CHECK(redis.info("total_commands_processed") - commands < 30'000 * 12 / 10);
  CHECK(redis.info("tracking_total_keys") - tracked < 30'000 / 4);

  // What was cached before, during and after that is still tracked.
  const Strings keys{"early", "key:49999", "key:5", "late"};
  for (const std::string& key : keys) warm(client, "GET " + key);
  redis("EVAL \"for _, k in ipairs(redis.call('keys','*')) do redis.call('set',k,'new') end\" 0");
  redis("MSET early new late new");
  client("TIME");
  CHECK(nearside.stat("entries") == 0);
}

TEST_CASE("fills that are never stored or never used are given up", "[simulated]") {
  const auto [body, write] = GENERATE(table<std::string, bool>(
      {{"cache: true", true}, {"not_found_ttl: 0", false}, {"max_age: 1ms", false}}));
  CAPTURE(body);
  Stack stack({rule(body)});
  Strings lines;
  for (int i = 0; i < 2000; ++i) {
    lines.push_back("GET k" + std::to_string(i));
    if (write) lines.push_back("SET k" + std::to_string(i) + " v");
  }
  for (int round = 0; round < 14; ++round) {
    if (round == 11) stack.redis("CONFIG RESETSTAT");
    stack.client.pipeline(lines);
    stack.client("DEBUG SLEEP 0.002");
  }
  CHECK(stack.redis.calls("pttl") < 6000 / 8);
}

TEST_CASE("the cache stays within max_memory") {
  Stack stack({"cache.max_memory=256KiB"});
  stack.redis("DEBUG POPULATE 5000 key 200");
  Strings reads;
  for (int i = 0; i < 5000; ++i) reads.push_back("GET key:" + std::to_string(i));
  CHECK((stack.client.pipeline(reads) == stack.redis.direct().pipeline(reads)));
  CHECK(stack.nearside.stat("memory_bytes") <= 256 << 10);
  CHECK(stack.nearside.stat("entries") > 500);
  CHECK(stack.nearside.stat("evictions") == 5000 - stack.nearside.stat("entries"));
}

}  // namespace nearside::test
