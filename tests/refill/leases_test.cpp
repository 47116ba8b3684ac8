#include <csignal>

#include <fmt/format.h>

#include "nearside/invalidation/index_keys.hpp"
#include "nearside/resp/reader.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

std::string fetched(const std::string& state, const std::string& value = "") {
  return array({bulk(state), value.empty() ? nil : bulk(value), nil});
}

std::string token_in(const std::string& reply, const std::string& state = "miss") {
  INFO(reply);
  const auto parts = resp::scalars_of(reply);
  REQUIRE(parts.size() == 3);
  REQUIRE(parts[0] == state);
  return std::string(parts[2]);
}

std::string await_refresh(Conn& client, const std::string& line) {
  std::string reply;
  REQUIRE(eventually([&] { return count_of(reply = client(line), "hit") == 0; }));
  return token_in(reply, "refresh");
}

struct Fleet {
  explicit Fleet(Deployment::Kind kind = Deployment::Kind::standalone, const Strings& settings = {})
      : redis(kind), first(redis.url(), settings), second(redis.url(), settings) {}

  long long scripts() {
    long long calls = 0;
    for (Redis* primary : redis.primaries()) calls += primary->calls("eval");
    return calls;
  }

  std::list<Conn> send_waiters(int count, const std::string& line) const {
    const long long before = first.stat("lease_waits") + second.stat("lease_waits");
    std::list<Conn> waiters;
    for (int i = 0; i < count; ++i)
      waiters.emplace_back((i % 2 == 0 ? second : first).connect()).send({line});
    REQUIRE(eventually(
        [&] { return first.stat("lease_waits") + second.stat("lease_waits") == before + count; }));
    return waiters;
  }

  Deployment redis;
  Nearside first;
  Nearside second;
  Conn a = first.connect();
  Conn b = second.connect();
};

}  // namespace

TEST_CASE("one caller in the fleet gets the lease, and the others wait for its value",
          "[simulated]") {
  Fleet fleet(ON_ALL_TOPOLOGIES);
  const std::string token = token_in(fleet.a("CACHE.FETCH k LEASE 60000"));
  CHECK(fleet.b("CACHE.FETCH k WAIT 0") == fetched("timeout"));
  CHECK(fleet.b("CACHE.FETCH k WAIT 20") == fetched("timeout"));
  std::list<Conn> waiters = fleet.send_waiters(40, "CACHE.FETCH k WAIT 60000");

  const long long scripts = fleet.scripts();
  CHECK(fleet.b("BLPOP q 0.7") == "*-1\r\n");
  CHECK(fleet.scripts() == scripts);
  CHECK(fleet.b("CACHE.SET k v EX 100 LEASE " + token) == ok);
  for (Conn& waiter : waiters) CHECK(waiter.read() == fetched("hit", "v"));
  CHECK(fleet.redis("GET k") == bulk("v"));
  CHECK(fleet.a("CACHE.SET k again LEASE " + token) == nil);
  CHECK(fleet.redis.keys() == 1);

  warm(fleet.a, "CACHE.FETCH k");
  const long long settled = fleet.scripts();
  CHECK(fleet.a.pipeline(Strings(100, "CACHE.FETCH k")) == Strings(100, fetched("hit", "v")));
  CHECK(fleet.scripts() == settled);
  CHECK(fleet.a.pipeline({"SET k w", "CACHE.FETCH k"})[1] == fetched("hit", "w"));
}

TEST_CASE("when the holder releases, overruns or dies, one waiter takes over", "[simulated]") {
  Fleet fleet(ON_SERVER_AND_CLUSTER);
  for (const std::string ending : {"release", "overrun", "death"}) {
    Nearside holder(fleet.redis.url());
    Conn client = holder.connect();
    const std::string token = token_in(client(
        fmt::format("CACHE.FETCH {} LEASE {}", ending, ending == "release" ? 60'000 : 1500)));
    std::list<Conn> waiters = fleet.send_waiters(6, "CACHE.FETCH " + ending + " WAIT 60000");
    if (ending == "death") holder.kill();
    if (ending == "release") CHECK(client("CACHE.RELEASE release " + token) == integer(1));

    auto heir = waiters.end();
    REQUIRE(eventually([&] {
      heir = std::ranges::find_if(waiters, &Conn::has_input);
      return heir != waiters.end();
    }));
    const std::string next = token_in(heir->read());
    CHECK(fleet.a(fmt::format("CACHE.SET {} late LEASE {}", ending, token)) == nil);
    CHECK(fleet.a(fmt::format("CACHE.RELEASE {} {}", ending, token)) == integer(0));
    CHECK((*heir)(fmt::format("CACHE.SET {} v LEASE {}", ending, next)) == ok);
    waiters.erase(heir);
    for (Conn& waiter : waiters) CHECK(waiter.read() == fetched("hit", "v"));
  }
}

TEST_CASE_METHOD(Fleet, "a waiter that has left takes no lease", "[simulated]") {
  const std::string token = token_in(a("CACHE.FETCH k"));
  send_waiters(1, "CACHE.FETCH k WAIT 600000");
  REQUIRE(eventually([&] { return second.stat("clients") == 2; }));
  a("CACHE.RELEASE k " + token);
  token_in(b("CACHE.FETCH k WAIT 0"));
}

TEST_CASE("a slow reader cannot put back an old value", "[simulated]") {
  Fleet fleet(ON_SERVER_AND_CLUSTER);
  const std::vector<Strings> changes{{"CACHE.INVALIDATE KEY p:k"},
                                     {"CACHE.INVALIDATE TAG t"},
                                     {"CACHE.INVALIDATE KEY parent"},
                                     {"CACHE.INVALIDATE PREFIX p:"},
                                     {"CACHE.INVALIDATE PATTERN ?:k"},
                                     {"CACHE.INVALIDATE PREFIX par"},
                                     {"DEL p:k"},
                                     {"MULTI", "DEL p:k", "EXEC"},
                                     {"SET p:k old"},
                                     {"SET p:k new", "GETDEL p:k"},
                                     {"UNLINK p:k", "HSET p:k f v"}};
  token_in(fleet.b("CACHE.FETCH other"));
  for (const bool is_refresh : {false, true}) {
    for (const Strings& change : changes) {
      INFO(change[0] << " during a refresh: " << is_refresh);
      fleet.a("CACHE.INVALIDATE KEY p:k");
      if (is_refresh) fleet.a("CACHE.SET p:k old PX 1 STALE 100000 TAG t DEPENDS parent");
      const std::string token = is_refresh
                                    ? await_refresh(fleet.a, "CACHE.FETCH p:k")
                                    : token_in(fleet.a("CACHE.FETCH p:k TAG t DEPENDS parent"));
      fleet.b.pipeline(change);
      CHECK(fleet.a("CACHE.SET p:k late LEASE " + token) == nil);
    }
  }

  // With the sidecar that granted it frozen, the script alone must see the write.
  const std::string token = token_in(fleet.a("CACHE.FETCH q"));
  fleet.first.process().freeze();
  fleet.redis("SET q direct");
  CHECK(fleet.b("CACHE.SET q late LEASE " + token) == nil);
  fleet.first.process().thaw();
}

TEST_CASE_METHOD(Fleet, "a lease's tags stay on its value, and other invalidations spare it",
                 "[simulated]") {
  const std::string token = token_in(a("CACHE.FETCH k TAG t"));
  b.pipeline(
      {"CACHE.INVALIDATE TAG u", "CACHE.INVALIDATE PREFIX kk", "CACHE.INVALIDATE PATTERN *lease*"});
  REQUIRE(eventually([&] { return redis.primaries()[0]->calls("zrangebyscore") > 70; }));
  CHECK(b("CACHE.SET k v LEASE " + token) == ok);
  CHECK(redis("TTL " + invalidation::tag_index("t")) == integer(-1));
  CHECK(a("CACHE.INVALIDATE TAG t") == integer(1));
}

TEST_CASE("ABSENT is remembered for the fleet until the key is written", "[simulated]") {
  Fleet fleet(ON_SERVER_AND_CLUSTER);
  for (const Strings& change : {Strings{"SET k v", "GETDEL k"}, Strings{"CACHE.INVALIDATE KEY k"},
                                Strings{"CACHE.INVALIDATE TAG t"}, Strings{"DEL k"}}) {
    INFO(change[0]);
    const std::string token = token_in(fleet.a("CACHE.FETCH k TAG t"));
    std::list<Conn> waiters = fleet.send_waiters(1, "CACHE.FETCH k");
    CHECK(fleet.a("CACHE.RELEASE k " + token + " ABSENT 600000") == integer(1));
    CHECK(waiters.front().read() == fetched("absent"));
    CHECK(warm(fleet.b, "CACHE.FETCH k") == fetched("absent"));
    CHECK(fleet.b("GET k") == nil);

    fleet.b.pipeline(change);
    std::string reply;
    REQUIRE(eventually([&] { return (reply = fleet.b("CACHE.FETCH k")) != fetched("absent"); }));
    CHECK(fleet.b("CACHE.RELEASE k " + token_in(reply)) == integer(1));
  }
}

TEST_CASE("a stale value is refreshed by one caller while the others hit", "[simulated]") {
  Fleet fleet(ON_SERVER_AND_CLUSTER);
  CHECK(fleet.a("CACHE.SET k old PX 300 STALE 100000") == ok);
  CHECK(resp::integer_of(fleet.redis("PTTL k")) > 90'000);
  std::string token = await_refresh(fleet.b, "CACHE.FETCH k");
  CHECK(resp::integer_of(fleet.redis("PTTL k")) <= 100'020);
  for (Conn* client : {&fleet.a, &fleet.b})
    CHECK(client->pipeline(Strings(50, "CACHE.FETCH k")) == Strings(50, fetched("hit", "old")));

  CHECK(fleet.b("CACHE.RELEASE k " + token) == integer(1));
  token = await_refresh(fleet.a, "CACHE.FETCH k");
  CHECK(fleet.a("CACHE.SET k new EX 100 STALE 1000 LEASE " + token) == ok);
  CHECK(eventually([&] { return fleet.b("CACHE.FETCH k") == fetched("hit", "new"); }));

  fleet.a.pipeline({"CACHE.SET k v PX 1 STALE 100000", "SET k plain EX 50"});
  CHECK(fleet.a("CACHE.FETCH k") == fetched("hit", "plain"));
}

TEST_CASE_METHOD(Fleet, "a refresh may outlast the old value", "[simulated]") {
  a("CACHE.SET k old PX 1 STALE 700");
  const std::string token = await_refresh(a, "CACHE.FETCH k");
  REQUIRE(eventually([&] { return redis("EXISTS k") == integer(0); }));
  std::list<Conn> waiters = send_waiters(1, "CACHE.FETCH k");
  CHECK(a("CACHE.SET k new LEASE " + token) == ok);
  CHECK(waiters.front().read() == fetched("hit", "new"));
}

TEST_CASE("refresh_ahead, XFetch and adaptive_ttl", "[simulated]") {
  Fleet fleet(Deployment::Kind::standalone,
              {"rules=[{prefix: a, refresh_ahead: 0.97}, {prefix: x, xfetch_beta: 100}, "
               "{prefix: t, adaptive_ttl: {multiplier: 1000, min: 2s, max: 1h}}]"});
  const auto compute = [&](const std::string& key, const std::string& options) {
    const std::string token = token_in(fleet.a("CACHE.FETCH " + key));
    fleet.a("BLPOP q 0.1");
    REQUIRE(fleet.a(fmt::format("CACHE.SET {} v {} LEASE {}", key, options, token)) == ok);
  };
  compute("a", "EX 20");
  await_refresh(fleet.b, "CACHE.FETCH a");
  CHECK(fleet.b.number("PTTL a") <= 19'420);

  compute("x", "EX 25");
  await_refresh(fleet.b, "CACHE.FETCH x");
  compute("x2", "EX 10000000");
  CHECK(fleet.b.pipeline(Strings(200, "CACHE.FETCH x2")) == Strings(200, fetched("hit", "v")));

  fleet.a("SET t0 v");
  CHECK(fleet.a.number("PTTL t0") <= 2000);
  compute("t1", "");
  fleet.a("SET t2 v");
  for (const char* line : {"TTL t1", "TTL t2"})
    CHECK((fleet.a.number(line) >= 95 && fleet.a.number(line) <= 3600));
}

TEST_CASE("CACHE.FETCH checks its arguments and its caller, and can serve stale", "[simulated]") {
  Stack stack({rule("stale_if_error: 1h")});
  Conn& client = stack.client;
  for (const char* line :
       {"CACHE.FETCH k WAIT", "CACHE.FETCH k SOON 1", "CACHE.RELEASE k t ABSENT"})
    CHECK(client(line) == "-ERR syntax error\r\n");
  for (const char* line : {"CACHE.FETCH k WAIT -1", "CACHE.FETCH k LEASE 0",
                           "CACHE.RELEASE k t ABSENT x", "CACHE.SET k v EX 1 STALE x"}) {
    CHECK_THAT(client(line), Contains("needs a number of milliseconds"));
  }
  CHECK_THAT(client("CACHE.SET k v STALE 5"), Contains("STALE needs EX or PX"));
  CHECK(client("CACHE.SET k v LEASE ''") == nil);
  CHECK_THAT(client.pipeline({"MULTI", "CACHE.FETCH k", "EXEC"})[2], StartsWith("-EXECABORT"));
  client.pipeline({"HSET h f v", "SET k v"});
  CHECK_THAT(client("CACHE.FETCH h"), StartsWith("-WRONGTYPE"));

  warm(client, "CACHE.FETCH k");
  stack.redis("ACL SETUSER app on >pw +@all ~app:* ~nearside:*");
  CHECK_THAT(stack.nearside.connect().pipeline({"AUTH app pw", "CACHE.FETCH k"})[1],
             StartsWith("-NOPERM"));
  stack.redis.stop();
  CHECK(eventually([&] {
    return client("CACHE.FETCH k") == fetched("hit", "v") &&
           stack.nearside.stat("stale_replies") > 0;
  }));
}

TEST_CASE_METHOD(Stack, "lease and life records of format 1 are still read", "[simulated]") {
  const std::string golden = read_file(NEARSIDE_SOURCE_DIR "/tests/golden/leases_v1.txt");
  client.write(golden);
  client.read(count_of(golden, "\n"));
  CHECK(client("CACHE.FETCH gone") == fetched("absent"));
  token_in(client("CACHE.FETCH stale"), "refresh");
  CHECK(client("CACHE.SET leased v LEASE 0123456789abcdef0123456789abcdef") == ok);
  CHECK(client("CACHE.INVALIDATE TAG products") == integer(1));
}

TEST_CASE_METHOD(Stack, "the link shortener reads its database once for many requests") {
  Process example({"python3", std::string(NEARSIDE_SOURCE_DIR) + "/examples/shortener.py", "--port",
                   "0", "--nearside", std::to_string(nearside.address().port)});
  const config::Address address = listening_address(example);
  CHECK(fetch(address, "POST /r HTTP/1.0\r\nContent-Length: 9\r\n\r\nhttp://a/").status == 201);
  std::list<Conn> browsers;
  for (int i = 0; i < 30; ++i) browsers.emplace_back(address).write("GET /r HTTP/1.0\r\n\r\n");
  for (Conn& browser : browsers) CHECK_THAT(browser.read_to_end(), Contains("Location: http://a/"));
  CHECK(fetch(address, "GET / HTTP/1.0\r\n\r\n").body == "database reads: 1\n");
}

}  // namespace nearside::test
