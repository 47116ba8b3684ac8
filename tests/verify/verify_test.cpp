// cache.verify finds what Redis did not announce, and nothing else.
#include <random>

#include "support/look_alike.hpp"
#include "support/relay.hpp"

namespace nearside::test {
namespace {

const std::string always = "cache.verify=1";

bool reaches(const Nearside& nearside, const std::string& name, long long count) {
  return eventually([&] { return nearside.stat(name) == count; });
}

// Once nothing is in flight, every comparison has ended.
long long settled_mismatches(const Nearside& nearside) {
  REQUIRE(reaches(nearside, "keys_in_flight", 0));
  return nearside.stat("verify_mismatches");
}

LookAlike::Habits swallowing_invalidations() {
  return {.after = [](std::string& frame) {
    if (frame.starts_with(">2\r\n$10\r\ninvalidate")) frame.clear();
  }};
}

}  // namespace

TEST_CASE("verify catches a direct SWAPDB, evicts the entry, and tells without its value",
          "[simulated]") {
  const std::string read =
      GENERATE("GET k", "MGET k", "HGETALL h", "TTL k", "EXISTS k h", "SMEMBERS s");
  Stack stack({always});
  auto& [redis, nearside, client] = stack;
  redis.direct().pipeline({"SET k secret EX 1000", "HSET h f secret", "SADD s secret", "SELECT 1",
                           "HSET k f v", "EXPIRE k 970", "SELECT 0"});
  CAPTURE(read);
  warm(client, read);
  CHECK(settled_mismatches(nearside) == 0);
  CHECK(nearside.stat("verified") > 0);
  CHECK_THAT(client("CACHE.HEALTH"), Contains("status:ok"));

  redis("SWAPDB 0 1");
  client(read);
  CHECK(settled_mismatches(nearside) == 1);
  CHECK(client("CACHE.KEYS *") == array({}));
  CHECK_THAT(client("CACHE.HEALTH"), Contains("status:degraded"));
  CHECK_THAT(nearside.log(), Contains("the cache differed from Redis") && !Contains("secret"));
  CHECK_THAT(nearside.get("/metrics").body, Contains("nearside_verify_mismatches_total 1"));
}

TEST_CASE("a relay that swallows invalidations costs that user its cache", "[simulated]") {
  Redis redis;
  const LookAlike relay(redis.port(), swallowing_invalidations());
  const Nearside nearside(relay.url(),
                          {always, "rules=[{prefix: z, compress: lz4, compress_above: 0}]"});
  redis("ACL SETUSER other on >pw ~* +@all");
  Conn client = nearside.connect();
  Conn other = nearside.connect();
  other("AUTH other pw");
  client.pipeline({"MSET a 1 b 1 z " + std::string(500, 'z')});
  for (const char* key : {"a", "b", "z", "z", "unread"}) warm(client, std::string("GET ") + key);
  warm(other, "GET theirs");
  CHECK(settled_mismatches(nearside) == 0);

  redis("MSET a 2 b 2 z 2 unread 2");
  client.pipeline({"GET a", "GET b"});
  CHECK(settled_mismatches(nearside) == 2);
  CHECK(client("CACHE.KEYS un*") == array({bulk("unread")}));
  client("GET z");
  CHECK(settled_mismatches(nearside) == 3);
  CHECK(client("GET unread") == bulk("2"));
  CHECK(other("CACHE.KEYS *") == array({bulk("theirs")}));
}

TEST_CASE("verify catches a bloom filter that has not heard of a key", "[simulated]") {
  Redis redis;
  const LookAlike relay(redis.port(), swallowing_invalidations());
  const Nearside nearside(relay.url(), {always, rule("bloom: true")});
  Conn client = nearside.connect();
  int absent = 0;
  REQUIRE(eventually(
      [&] { return client(fmt::format("GET k{}", ++absent)), nearside.stat("bloom_hits") > 0; }));
  CHECK(settled_mismatches(nearside) == 0);
  redis("SET new v");
  CHECK(client("MGET absent new") == array({nil, nil}));
  CHECK(reaches(nearside, "verify_mismatches", 1));
  CHECK(client("GET new") == bulk("v"));
}

TEST_CASE("a hit does not wait for its comparison, and a late invalidation explains a difference",
          "[simulated]") {
  RelayedStack stack({always, "cache.max_staleness=1h", "upstream.timeout=1h"});
  auto& [redis, relay, nearside, client] = stack;
  redis("SET k old");
  warm(client, "GET k");
  REQUIRE(reaches(nearside, "keys_in_flight", 0));
  const long long verified = nearside.stat("verified");
  relay.hold_lanes();
  redis("SET k new");
  CHECK(client("GET k") == bulk("old"));
  relay.release();
  CHECK(settled_mismatches(nearside) == 0);
  CHECK(nearside.stat("verified") == verified + 1);
}

TEST_CASE("order within a set or a hash is no difference, but in a list it is", "[simulated]") {
  Redis redis;
  std::atomic<bool> reverses = false;
  const auto reverse = [&](std::string& frame) {
    for (const auto& [from, to] : {std::pair(bulk("a") + bulk("b"), bulk("b") + bulk("a")),
                                   {bulk("a") + bulk("1") + bulk("b") + bulk("2"),
                                    bulk("b") + bulk("2") + bulk("a") + bulk("1")}}) {
      if (reverses && frame.ends_with(from))
        frame.replace(frame.size() - from.size(), from.size(), to);
    }
  };
  const LookAlike relay(redis.port(), {.after = reverse});
  const Nearside nearside(relay.url(), {always});
  Conn client = nearside.connect();
  client.pipeline({"SADD s a b", "HSET h a 1 b 2", "RPUSH l a b"});
  const Strings reads{"SMEMBERS s", "HGETALL h", "HKEYS h", "HSCAN h 0", "SSCAN s 0"};
  for (const std::string& read : reads) warm(client, read);
  warm(client, "LRANGE l 0 -1");
  REQUIRE(reaches(nearside, "keys_in_flight", 0));
  reverses = true;
  client.pipeline(reads);
  CHECK(settled_mismatches(nearside) == 0);
  client("LRANGE l 0 -1");
  CHECK(settled_mismatches(nearside) == 1);
}

TEST_CASE("writes from here and elsewhere, expiries and untracked rules raise no false alarm",
          "[simulated]") {
  shake_network();
  Stack stack({always, "rules=[{prefix: '', bloom: true}, {prefix: k1, consistency: ttl}]"});
  sim::Actor writer([&] {
    Conn direct = stack.redis.connect();
    for (std::mt19937 random(1);;) {
      direct.pipeline(
          {fmt::format("SET k{} {} PX {}", random() % 20, random() % 3, 1 + random() % 3000),
           fmt::format("DEL k{}", random() % 60), fmt::format("SET new{} v", random() % 20'000)});
    }
  });
  std::mt19937 random(2);
  const auto work_a_little = [&] {
    for (int i = 0; i < 100; ++i) {
      const std::string key = fmt::format("k{}", random() % 30);
      stack.client.pipeline({"GET " + key, "GET " + key, "PTTL " + key, "MGET k3 " + key,
                             fmt::format("GET new{}", random() % 20'000),
                             fmt::format("SET k{} {}", random() % 100, random() % 3)});
    }
  };
  REQUIRE(eventually([&] {
    work_a_little();
    return stack.nearside.stat("verified") > 5000;
  }));
  writer.cancel();
  CHECK(settled_mismatches(stack.nearside) == 0);
}

TEST_CASE("about the given share of hits is verified", "[simulated]") {
  Stack stack({"cache.verify=0.1"});
  warm(stack.client, "GET k");
  stack.client.pipeline(Strings(10'000, "GET k"));
  CHECK(settled_mismatches(stack.nearside) == 0);
  CHECK(static_cast<double>(stack.nearside.stat("verified")) == Approx(1000).margin(200));
}

}  // namespace nearside::test
