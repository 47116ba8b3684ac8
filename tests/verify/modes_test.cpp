// observe and off: Redis answers every read, and the cache can be switched on and back.
#include <random>

#include "support/topologies.hpp"
#include "support/workload.hpp"

namespace nearside::test {
namespace {

const std::string observe = "cache.mode=observe";

// Skewed reads of every kind that can hit, among a few writes.
Strings mixed_traffic(std::mt19937& random) {
  const auto key = [&] { return fmt::format("{{t}}{}", random() % (1 + random() % 300)); };
  switch (random() % 10) {
    case 0: return {"GET " + key(), fmt::format("SET {} v{}", key(), random() % 100)};
    case 1: return {fmt::format("MGET {} {} other{}", key(), key(), random() % 50)};
    case 2: return {"MULTI", "GET " + key(), "STRLEN " + key(), "EXEC"};
    case 3: return {"HGETALL h" + key(), "TTL " + key(), fmt::format("EXISTS {} {}", key(), key())};
    case 4: return {fmt::format("GET absent:{}", random())};
    case 5: return {"GET strict:" + key(), "GET strict:" + key(), "GET strict:" + key()};
    default: return {"GET " + key(), "GET " + key()};
  }
}

}  // namespace

TEST_CASE("observe foretells the hit rate, and compares every hit", "[simulated]") {
  const Deployment::Kind kind = ON_SERVER_AND_CLUSTER;
  const auto run = [&](const std::string& mode) {
    Deployment redis(kind);
    const Nearside nearside(
        redis.url(),
        {"cache.mode=" + mode, "cache.max_entries=400",
         "rules=[{prefix: 'absent:', bloom: true}, {prefix: 'strict:', consistency: strict}]"});
    REQUIRE(eventually([&] { return nearside.stat("bloom_ready") == 1; }));
    Conn client = nearside.connect();
    std::mt19937 random(3);
    for (int i = 0; i < 3000; ++i) client.pipeline(mixed_traffic(random));
    const std::string stats = client.text("CACHE.STATS");
    const long long hits = field(stats, "hits") + field(stats, "bloom_hits");
    const long long would_hit = field(stats, "would_hit");
    CHECK((mode == "serve" ? would_hit : hits) == 0);
    CHECK(field(stats, "verified") == would_hit);
    CHECK(field(stats, "verify_mismatches") == 0);
    return static_cast<double>(hits + would_hit) /
           static_cast<double>(hits + would_hit + field(stats, "misses"));
  };
  const double served = run("serve");
  CHECK(served > 0.3);
  CHECK(run("observe") == Approx(served).margin(0.03));
}

TEST_CASE("in observe and off, random pipelines get the bytes that a twin Redis sends",
          "[simulated]") {
  const std::string mode = GENERATE("observe", "off");
  Stack stack({"cache.mode=" + mode, rule("bloom: true")}, {"--hz", "500"});
  Redis twin({"--hz", "500"});
  Workload workload(5);
  for (int round = 0; round < 300; ++round) {
    const Strings lines = workload.batch();
    CAPTURE(mode, round, lines);
    REQUIRE(stack.client.pipeline(lines) == twin.direct().pipeline(lines));
  }
  CHECK(stack.nearside.stat("hits") + stack.nearside.stat("bloom_hits") == 0);
  CHECK((stack.nearside.stat("would_hit") > 0) == (mode == "observe"));
  CHECK(stack.nearside.stat("verify_mismatches") == 0);
}

TEST_CASE("in observe, Redis answers each read, even where the cache is wrong or Redis is down",
          "[simulated]") {
  Stack stack({observe, rule("stale_if_error: 1h")});
  auto& [redis, nearside, client] = stack;
  redis("SET k old");
  client.pipeline(Strings(5, "GET k"));
  client.pipeline(Strings(5, "GET k"));
  CHECK(redis.calls("get") == 10);
  CHECK(nearside.stat("would_hit") == 5);
  redis("SWAPDB 0 1");
  CHECK(client("GET k") == nil);
  CHECK(eventually([&] { return stack.nearside.stat("verify_mismatches") == 1; }));
  client("GET k");
  redis.stop();
  CHECK_THAT(client("GET k"), StartsWith("-ERR nearside"));
}

TEST_CASE("in observe, a transaction whose reply passes in pieces is compared too", "[simulated]") {
  Stack stack({observe});
  Strings reads{"MULTI"};
  for (int i = 0; i < 20; ++i) {
    stack.redis(fmt::format("SETRANGE k{} 100000 v", i));
    stack.client(reads.emplace_back(fmt::format("GET k{}", i)));
  }
  reads.emplace_back("EXEC");
  stack.client.pipeline(reads);
  CHECK(stack.nearside.stat("would_hit") == 20);
  CHECK(eventually([&] { return stack.nearside.stat("verified") == 20; }));
}

TEST_CASE("off tracks nothing, and CACHE.MODE switches without dropping a connection",
          "[simulated]") {
  Stack stack({rule("bloom: true")});
  auto& [redis, nearside, client] = stack;
  redis("MSET k 1 other 1");
  warm(client, "GET k");
  CHECK(client("CACHE.MODE") == bulk("serve"));
  CHECK(client("CACHE.MODE off") == ok);
  CHECK(client("CACHE.MODE") == bulk("off"));
  CHECK(eventually([&] { return stack.redis.info("tracking_clients") == 0; }));
  const long long tracked = redis.info("tracking_total_keys");
  const long long gets = redis.calls("get");
  client.pipeline({"GET k", "GET other", "GET absent", "SELECT 1", "GET k1", "SELECT 0"});
  CHECK(redis.calls("get") == gets + 4);
  CHECK(redis.info("tracking_total_keys") == tracked);
  CHECK(nearside.stat("entries") == 0);

  // A change made while nothing was tracked must not be missed.
  for (int i = 2; i < 30; ++i) {
    redis(fmt::format("SET k {}", i));
    CHECK(client("CACHE.MODE SERVE") == ok);
    CHECK(warm(client, "GET k") == bulk(std::to_string(i)));
    client.pipeline({"GET other", "CACHE.MODE observe", "GET k", "CACHE.MODE off"});
  }
  CHECK(nearside.stat("would_hit") == 28);
  CHECK_THAT(client("CACHE.MODE sometimes"), Contains("expected SERVE, OBSERVE or OFF"));
}

TEST_CASE("a rule's mode brings one prefix in, and the most cautious mode applies") {
  Redis redis;
  const TempDir directory;
  const auto write = [&](const std::string& mode) {
    return directory.write(
        "settings", fmt::format("cache: {{mode: {}}}\nrules: [{{prefix: '', mode: observe}}, "
                                "{{prefix: in, mode: serve}}, {{prefix: out, mode: off}}]",
                                mode));
  };
  const Nearside nearside(redis.url(), {},
                          {"sh", "-c", "exec \"$@\" --config " + write("observe"), "sh"});
  Conn client = nearside.connect();
  redis("MSET in 1 seen 2 out 3");
  const auto read_all = [&] {
    const Strings replies = client.pipeline({"GET in", "GET seen", "GET out", "MGET in seen out"});
    CHECK(replies.back() == array({bulk("1"), bulk("2"), bulk("3")}));
    return std::pair(nearside.stat("hits"), nearside.stat("would_hit"));
  };
  client.pipeline({"GET in", "GET seen"});
  CHECK(read_all() == std::pair(0LL, 4LL));
  CHECK_THAT(client("CACHE.MODE serve"), Contains("cache.mode is observe"));

  write("serve");
  CHECK(client("CACHE.CONFIG RELOAD") == ok);
  CHECK(read_all() == std::pair(2LL, 6LL));
  CHECK(client("CACHE.KEYS *") == array({bulk("in"), bulk("seen")}));
  const long long tracked = redis.info("tracking_total_keys");
  client("GET outer");
  CHECK(redis.info("tracking_total_keys") == tracked);

  client.pipeline({"CACHE.MODE observe", "CACHE.CONFIG RELOAD"});
  CHECK(read_all() == std::pair(2LL, 10LL));
  CHECK(nearside.stat("verified") == 10);
}

TEST_CASE("codecs, write-behind and leases work in every mode", "[simulated]") {
  const std::string mode = GENERATE("observe", "off");
  const TempDir directory;
  Stack stack({"cache.mode=" + mode, "write_behind.directory=" + directory.path(),
               "write_behind.interval=1h",
               "rules=[{prefix: z, compress: lz4}, {prefix: d, durability: deferred}]"});
  auto& [redis, nearside, client] = stack;
  const std::string value(5000, 'v');
  client.pipeline({"SET z " + value, "SET d queued", "SET f ready"});
  for (int i = 0; i < 4; ++i) {
    CHECK(client.pipeline({"GET z", "GET d"}) == Strings{bulk(value), bulk("queued")});
    CHECK_THAT(client("CACHE.FETCH f"), Contains("ready"));
  }
  CHECK(redis.direct().number("STRLEN z") < 200);
  CHECK(redis("GET d") == nil);
  CHECK(client("CACHE.DRAIN") == ok);
  CHECK(redis("GET d") == bulk("queued"));
  CHECK(nearside.stat("hits") == 0);
  CHECK(nearside.stat("would_hit") == (mode == "observe" ? 6 : 0));
  CHECK(nearside.stat("verify_mismatches") == 0);
}

}  // namespace nearside::test
