// What applications do every day is answered without a round trip, and stays right.
#include "nearside/resp/reader.hpp"
#include "support/relay.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

// A small or a large hash, read by a user who may or may not run scripts.
struct CachedHash : Stack {
  CachedHash() {
    const bool is_large = GENERATE(false, true);
    const bool may_script = GENERATE(false, true);
    is_cached_whole = may_script || !is_large;
    redis(fmt::format("ACL SETUSER u on >pw ~* +@all {}", may_script ? "" : "-@scripting"));
    client("AUTH u pw");
    redis("DEBUG SET-ACTIVE-EXPIRE 0");
    redis.direct().call(
        {"HSET", "h", "brief", "v", "lasting", std::string(is_large ? 500 : 1, 'v')});
    if (is_cached_whole) CHECK(warm(client, "HVALS h") == redis("HVALS h"));
    CHECK(warm(client, "HGET h brief") == bulk("v"));
  }

  bool is_cached_whole;
};

// Whether the lines come to be answered while nothing from Redis gets through.
bool are_local(RelayedStack& stack, const Strings& lines, const Strings& expected) {
  for (int i = 0; i < 3; ++i) stack.client.pipeline(lines);
  stack.relay.hold_lanes();
  const std::string sent = stack.relay.sent_on_lanes();
  const Strings replies = stack.client.pipeline(lines);
  const bool is_quiet = count_of(stack.relay.sent_on_lanes(), words(lines.back())[0]) ==
                        count_of(sent, words(lines.back())[0]);
  stack.relay.release();
  CHECK(replies == expected);
  return is_quiet;
}

}  // namespace

TEST_CASE("reads that depend only on their keys are cached, and see a change", "[simulated]") {
  Stack stack;
  stack.redis.direct().pipeline({"XADD x 1-1 f v", "HSET h f v", "SADD s 1", "ZADD z 1 m",
                                 "RPUSH l 2 1", "SET k v PXAT 4000000000000"});
  const std::vector<std::pair<std::string, std::string>> reads_and_changes{
      {"XLEN x", "XADD x 2-1 f v"},
      {"XRANGE x - +", "XADD x 3-1 f v"},
      {"XREVRANGE x + - COUNT 1", "XDEL x 3-1"},
      {"HSCAN h 0", "HSET h g w"},
      {"HGETALL h", "HSET h g x"},
      {"HGET h g", "HDEL h g"},
      {"SSCAN s 0", "SADD s 2"},
      {"ZSCAN z 0 MATCH *", "ZADD z 2 m"},
      {"SORT_RO l", "RPUSH l 0"},
      {"PEXPIRETIME k", "PEXPIREAT k 4000000000001"},
      {"EXPIRETIME k", "PERSIST k"},
      {"TTL k", "DEL k"}};
  for (const auto& [read, change] : reads_and_changes) {
    CAPTURE(read);
    CHECK(warm(stack.client, read) == stack.redis(read));
    stack.redis(change);
    CHECK(eventually([&, &line = read] { return stack.client(line) == stack.redis(line); }));
  }
}

TEST_CASE_METHOD(Stack, "a scan of several pages and a SORT by other keys are not cached",
                 "[simulated]") {
  redis("EVAL \"for i = 1, 1000 do redis.call('sadd', 's', 'm' .. i) end\" 0");
  redis("RPUSH l 1");
  for (int i = 0; i < 3; ++i) client.pipeline({"SSCAN s 0", "SORT_RO l GET w*"});
  CHECK(nearside.stat("hits") == 0);
}

TEST_CASE_METHOD(Stack, "TTL and PTTL count down from the deadline that came with the value",
                 "[simulated]") {
  redis("SET k v PX 100000");
  warm(client, "GET k");
  const long long asked = redis.calls("pttl");
  const long long first = client.number("PTTL k");
  CHECK(eventually([&] { return client.number("PTTL k") < first - 20; }));
  CHECK(client.number("TTL k") >= 70);
  CHECK(redis.calls("pttl") + redis.calls("ttl") == asked);
  CHECK(redis.direct().number("PTTL k") >= client.number("PTTL k") - 1);

  redis("SET far v EX 400000000");
  warm(client, "GET far");
  CHECK(client.number("TTL far") > 399'999'000);
}

TEST_CASE_METHOD(Stack, "a hash read that waits for its lane to open is cached too",
                 "[simulated]") {
  redis("HSET h f v");
  client.pipeline({"SELECT 1", "HGETALL h", "SELECT 2", "HGET h f"});
  CHECK(nearside.stat("entries") == 2);
}

TEST_CASE_METHOD(CachedHash, "a hash is cached where its fields' deadlines can be known",
                 "[simulated]") {
  const long long fetches = redis.calls("hget") + redis.calls("hvals");
  CHECK(client("HGET h brief") == bulk("v"));
  if (is_cached_whole) CHECK_THAT(client("HVALS h"), StartsWith("*2"));
  CHECK(redis.calls("hget") + redis.calls("hvals") == fetches);
}

TEST_CASE_METHOD(CachedHash, "Redis 8 and Valkey 9: no hash field is served past its own deadline",
                 "[simulated]") {
  REQUIRE(redis("HPEXPIRE h 400 FIELDS 1 brief") == array({integer(1)}));
  client("CACHE.SYNC");
  const Strings reads{"HVALS h", "HKEYS h", "HGETALL h", "HMGET h brief lasting",
                      "HEXISTS h brief"};
  for (int i = 0; i < 3; ++i) client.pipeline(reads);
  sim::sleep_for(401ms);
  const std::string read = reads[GENERATE(0U, 1U, 2U, 3U, 4U)];
  const std::string reply = client(read);
  CHECK(reply == redis(read));
  CHECK(redis("HEXISTS h brief") == integer(0));
}

TEST_CASE("a transaction of cached reads is answered here, as one moment's view", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url());
  Conn client = nearside.connect();
  client.pipeline({"MSET {t}a 0 {t}b 0", "HSET {t}h f v"});
  const Strings reads{"MULTI", "GET {t}a", "MGET {t}b", "HGET {t}h f", "EXEC"};
  const auto execs = [&] {
    long long count = 0;
    for (Redis* primary : redis.primaries()) count += primary->calls("exec");
    return count;
  };
  REQUIRE(eventually([&] { return client.pipeline(reads), nearside.stat("hits") > 0; }));
  const long long before = execs();
  CHECK(client.pipeline(reads) ==
        Strings{ok, queued, queued, queued, array({bulk("0"), array({bulk("0")}), bulk("v")})});
  CHECK(execs() == before);

  for (int i = 1; i < 200; ++i) {
    redis(fmt::format("MSET {{t}}a {0} {{t}}b {0}", i));
    const std::string results = client.pipeline(reads).back();
    const auto values = resp::scalars_of(results);
    REQUIRE(values.at(0) == values.at(1));
  }
  CHECK(eventually([&] { return count_of(client.pipeline(reads).back(), bulk("199")) == 2; }));
}

TEST_CASE("a transaction is not answered for a user who may not run one", "[simulated]") {
  Stack stack;
  stack.redis("ACL SETUSER u on >pw ~* +@all -multi");
  stack.client("AUTH u pw");
  warm(stack.client, "GET k");
  Conn direct = stack.redis.connect();
  direct("AUTH u pw");
  for (int i = 0; i < 3; ++i)
    CHECK(stack.client.pipeline({"MULTI", "GET k", "EXEC"}) ==
          direct.pipeline({"MULTI", "GET k", "EXEC"}));
}

TEST_CASE("a key that is being read stays cached across this process's own writes", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url());
  Conn client = nearside.connect();
  CHECK(client("GET session") == nil);
  const std::vector<std::pair<std::string, std::string>> writes{
      {"SET session a", "a"},      {"SETEX session 100 b", "b"},
      {"EXPIRE session 200", "b"}, {"GETEX session EX 300", "b"},
      {"PERSIST session", "b"},    {"SET session c PX 100000", "c"}};
  for (const auto& [write, value] : writes) {
    CAPTURE(write);
    const long long hits = nearside.stat("hits");
    CHECK_FALSE(resp::is_error(client(write)));
    CHECK(client("GET session") == bulk(value));
    CHECK(nearside.stat("hits") == hits + 1);
    CHECK(std::abs(client.number("TTL session") - *resp::integer_of(redis("TTL session"))) <= 1);
  }
  redis("SET session foreign");
  CHECK(eventually([&] { return client("GET session") == bulk("foreign"); }));
  CHECK(client.pipeline({"PEXPIREAT session 1", "GET session"}) == Strings{integer(1), nil});
}

TEST_CASE("an own write that is kept never hides another's", "[simulated]") {
  RelayedStack stack({"cache.max_staleness=1m"});
  warm(stack.client, "GET k");
  stack.relay.hold_lanes();
  const bool is_foreign_first = GENERATE(false, true);
  if (is_foreign_first) stack.redis("SET k foreign");
  stack.client.send({GENERATE("SET k own", "EXPIRE k 100")});
  REQUIRE(eventually([&] {
    return stack.redis.calls("exec") + stack.redis.calls("expire") == 1 ||
           stack.redis.calls("exec") == 1;
  }));
  if (!is_foreign_first) stack.redis("SET k foreign");
  stack.relay.release();
  stack.client.read();
  stack.client("CACHE.SYNC");
  CHECK(stack.client("GET k") == stack.redis("GET k"));
}

TEST_CASE_METHOD(Stack, "keeping own writes stops where it does not pay", "[simulated]") {
  SECTION("a key that is only written") {
    warm(client, "GET k");
    for (int i = 0; i < 100; ++i) client("SET k v");
    CHECK(redis.calls("exec") == 1);
  }
  SECTION("keys that others change before they are read again") {
    for (int i = 0; i < 2000; ++i) {
      const std::string key = fmt::format("k{}", i);
      client(fmt::format("GET {}", key));
      client(fmt::format("SET {} v", key));
      redis(fmt::format("SET {} w", key));
    }
    CHECK(redis.calls("exec") < 300);
  }
  SECTION("a write that Redis refuses") {
    warm(client, "GET k");
    redis("CONFIG SET maxmemory 1");
    CHECK(client("SET k v") == redis("SET k v"));
    CHECK(client("GET k") == nil);
  }
}

TEST_CASE("a write is not failed by the transaction that would have kept its key", "[simulated]") {
  const bool has_exec = GENERATE(true, false);
  Redis redis(has_exec ? Strings{} : Strings{"--rename-command", "EXEC", "HIDDEN"});
  const Nearside nearside(redis.url());
  Conn client = nearside.connect();
  redis("SET k v");
  REQUIRE(eventually([&] { return warm(client, "GET k") == bulk("v"); }));
  redis(
      GENERATE("CONFIG SET maxmemory 1", "ACL SETUSER default -pttl", "ACL SETUSER default -exec"));
  CHECK(client("EXPIRE k 100") == integer(1));
  CHECK(redis.direct().number("TTL k") > 90);
  CHECK(client("GET k") == bulk("v"));
}

TEST_CASE("keeping a key across own writes does not put off max_age", "[simulated]") {
  Stack stack({rule("max_age: 300ms")});
  stack.redis.connect().pipeline({"SET k old", "SELECT 1", "SET k new"});
  warm(stack.client, "GET k");
  stack.redis("SWAPDB 0 1");
  CHECK(eventually([&] {
    stack.client("EXPIRE k 100");
    return stack.client("GET k") == bulk("new");
  }));
}

TEST_CASE("a pool's PING and a new connection's greeting need no round trip", "[simulated]") {
  RelayedStack stack({"cache.max_staleness=1m"});
  const Strings greeting{
      "HELLO 2", "CLIENT SETINFO lib-name x", "CLIENT SETNAME app", "SELECT 1", "PING", "ECHO hi"};
  const auto greet = [&] {
    Conn conn = stack.nearside.connect();
    Strings replies = conn.pipeline(greeting);
    replies.erase(replies.begin());  // it has the client's ID
    return replies;
  };
  Strings expected = stack.redis.connect().pipeline(greeting);
  expected.erase(expected.begin());
  stack.client.pipeline({"GET k", "SELECT 1", "GET k"});
  for (int i = 0; i < 2; ++i) CHECK(greet() == expected);
  stack.redis.process().freeze();
  CHECK(greet() == expected);
  stack.redis.process().thaw();
  CHECK(are_local(stack, {"ECHO again"}, {bulk("again")}));
}

TEST_CASE("PING is not answered for a Redis that is gone, or to a user who may not",
          "[simulated]") {
  Stack stack({"cache.max_staleness=100ms", "upstream.timeout=300ms"});
  stack.redis("ACL SETUSER u on >pw ~* +@all -echo");
  Conn user = stack.nearside.connect();
  user("AUTH u pw");
  for (int i = 0; i < 3; ++i) CHECK_THAT(user("ECHO x"), StartsWith("-NOPERM"));
  stack.redis.process().freeze();
  CHECK(eventually([&] { return stack.client("PING").starts_with("-ERR nearside"); }));
  stack.redis.process().thaw();
}

TEST_CASE("JSON reads are cached, and a module's other reads disturb nobody", "[simulated]") {
  Stack stack({}, {"--loadmodule", NEARSIDE_TEST_MODULE});
  if (GENERATE(false, true)) stack.client("HELLO 3");
  CHECK(stack.client("JSON.SET a $ 1") == ok);
  stack.client("JSON.SET b $ 2");
  CHECK(warm(stack.client, "JSON.GET a $") == bulk("1"));
  CHECK(warm(stack.client, "JSON.MGET a b $") == array({bulk("1"), bulk("2")}));
  stack.redis("JSON.SET b $ 3");
  CHECK(
      eventually([&] { return stack.client("JSON.MGET a b $") == array({bulk("1"), bulk("3")}); }));

  warm(stack.client, "GET a");
  const long long waits = stack.nearside.stat("barrier_waits");
  for (int i = 0; i < 10; ++i)
    CHECK(Strings{stack.client("OWN.GET b"), stack.client("GET a")} ==
          Strings{bulk("3"), bulk("1")});
  CHECK(stack.nearside.stat("barrier_waits") == waits);
  CHECK(stack.redis.calls("command|info") == 1);
  CHECK(stack.client.pipeline({"OWN.PUT a 4", "GET a", "SET a 5", "OWN.GET a", "GET a"}) ==
        Strings{ok, bulk("4"), ok, bulk("5"), bulk("5")});
  CHECK(stack.client("GET a") == bulk("5"));
}

TEST_CASE("a module's reads are allowed under read_only, and routed by their keys", "[simulated]") {
  Cluster cluster(false, {"--loadmodule", NEARSIDE_TEST_MODULE});
  const Nearside nearside(cluster[0].url(), {"upstream.read_only=true"});
  Conn client = nearside.connect();
  cluster[2]("SET " + shard_keys[2] + " v");
  CHECK(client("OWN.GET " + shard_keys[2]) == bulk("v"));
  CHECK(client("JSON.GET " + shard_keys[2]) == bulk("v"));
  CHECK(nearside.stat("redirects") == 0);
  CHECK_THAT(client("OWN.PUT a v"), StartsWith("-READONLY"));
}

}  // namespace nearside::test
