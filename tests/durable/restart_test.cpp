#include <filesystem>

#include <fmt/format.h>

#include "nearside/resp/reader.hpp"
#include "support/keys.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

Strings gets(const std::string& prefix, int count) {
  Strings lines;
  for (int i = 0; i < count; ++i) lines.push_back(fmt::format("GET {}{}", prefix, i));
  return lines;
}

struct Tiered {
  void push_out() { stack.client.pipeline(gets(fmt::format("filler{}:", ++fillers), 10)); }

  TempDir directory;
  Stack stack{{"disk.directory=" + directory.path(), "disk.max_size=64KiB", "cache.max_entries=5",
               "cache.policy=lru", "rules=[{prefix: 'no:', persist: false}]", key_setting('a')}};
  int fillers = 0;
};

}  // namespace

TEST_CASE_METHOD(Tiered, "evicted entries come back from disk, without Redis") {
  stack.redis("DEBUG POPULATE 1000 key 200");
  const Strings values = stack.client.pipeline(gets("key:", 100));
  const long long fetched = stack.redis.calls("get");
  CHECK(stack.client.pipeline(gets("key:", 90)) == Strings(values.begin(), values.begin() + 90));
  CHECK(stack.redis.calls("get") == fetched);
  CHECK(stack.nearside.stat("disk_hits") == 90);
  CHECK(resp::text_of(resp::field_of(stack.client("CACHE.INSPECT key:1"), "tier")) == "disk");

  for (int round = 0; round < 2; ++round)
    CHECK(stack.client.pipeline(gets("key:", 1000)) ==
          stack.redis.direct().pipeline(gets("key:", 1000)));
  const std::string path = directory.path("tier.v1");
  CHECK(std::filesystem::file_size(path) <= 64 << 10);
  CHECK(std::filesystem::status(path).permissions() == std::filesystem::perms(0600));
  CHECK_THAT(read_file(path), !Contains("value:"));

  stack.client("GET no:k");
  push_out();
  CHECK(resp::text_of(resp::field_of(stack.client("CACHE.INSPECT no:k"), "tier")) == "none");
}

TEST_CASE_METHOD(Tiered, "an entry on disk is invalidated as one in memory is", "[simulated]") {
  for (const Strings& change :
       {Strings{"SET k new"}, Strings{"FLUSHALL"}, Strings{"CLIENT KILL TYPE normal", "DEL k"},
        Strings{"DEBUG SET-ACTIVE-EXPIRE 0", "DEBUG SLEEP 0.5"}}) {
    INFO(change[0]);
    stack.client(change[0].starts_with("DEBUG") ? "SET k old PX 400" : "SET k old");
    warm(stack.client, "GET k");
    push_out();
    stack.redis.direct().pipeline(change);
    REQUIRE(eventually([&] { return stack.client("PING") == pong; }));
    CHECK(stack.client("GET k") == (change[0] == "SET k new" ? bulk("new") : nil));
  }
  stack.client("GET own");
  push_out();
  CHECK(stack.client.pipeline({"SET own v", "GET own"})[1] == bulk("v"));
}

TEST_CASE_METHOD(Tiered, "damage to the disk tier only turns it off") {
  stack.client.pipeline({"SET k v", "PING"});
  warm(stack.client, "GET k");
  push_out();
  stack.client("GET filler1:0");
  std::filesystem::resize_file(directory.path("tier.v1"), 0);
  CHECK(stack.client("GET k") == bulk("v"));
  CHECK_THAT(stack.client("CACHE.HEALTH"), Contains("tier_disk:failed"));
  push_out();
  CHECK(stack.client("GET k") == bulk("v"));
}

TEST_CASE("after a restart the snapshot's entries are hits, and none is stale", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const TempDir directory;
  const Strings settings{"snapshot.file=" + directory.path("snapshot"),
                         "rules=[{prefix: 'no:', persist: false}]"};
  Strings reads = gets("k", 2000);
  reads.emplace_back("hget h f");
  {
    const Nearside first(redis.url(), settings);
    Conn client = first.connect();
    client.pipeline({"SET k1 old", "HSET h f v", "SET no:k hidden", "GET no:k"});
    client.pipeline(reads);
    CHECK(client("CACHE.SNAPSHOT") == integer(2001));
    first.connect().pipeline({"AUTH default s3cret", "GET theirs"});
  }
  CHECK_THAT(read_file(directory.path("snapshot")), !Contains("hidden") && !Contains("s3cret"));
  CHECK(std::filesystem::status(directory.path("snapshot")).permissions() ==
        std::filesystem::perms(0600));
  redis("SET k1 new");

  const Nearside second(redis.url(), settings);
  REQUIRE(eventually([&] { return second.get("/readyz").status == 200; }));
  CHECK(second.stat("entries") == 2001);
  CHECK(second.connect().pipeline(reads)[1] == bulk("new"));
  CHECK(second.stat("hits") == 2001);
  second.connect().pipeline({"AUTH default s3cret", "PING"});
  CHECK(eventually([&] { return second.stat("entries") == 2002; }));
}

TEST_CASE("while Redis is down, a snapshot serves only under stale_if_error") {
  Redis redis;
  const TempDir directory;
  const Strings settings{"snapshot.file=" + directory.path("snapshot"), key_setting('a'),
                         "rules=[{prefix: s, stale_if_error: 1h}]"};
  redis("MSET s saved other saved");
  Nearside(redis.url(), settings).connect().pipeline({"GET s", "GET other"});
  CHECK_THAT(read_file(directory.path("snapshot")), !Contains("saved"));
  redis.stop();
  CHECK(Nearside(redis.url(), settings).connect()("GET s") == bulk("saved"));

  const Nearside nearside(redis.url(), settings);
  Conn client = nearside.connect();
  CHECK(client("GET s") == bulk("saved"));
  CHECK_THAT(client("GET other"), StartsWith("-ERR nearside"));
  CHECK_THAT(client("CACHE.SNAPSHOT"), Contains("not been restored"));
  redis.start();
  CHECK(eventually([&] { return client("GET s") == nil; }));
}

TEST_CASE("a snapshot of format 1 is read, and a damaged or old one is skipped", "[simulated]") {
  const Redis redis;
  const TempDir directory;
  const std::string golden = read_file(NEARSIDE_SOURCE_DIR "/tests/golden/snapshot_v1");
  std::string flipped = golden;
  flipped[golden.size() / 2] ^= 1;
  const auto start = [&](const std::string& content, const std::string& max_age) {
    const Nearside nearside(redis.url(), {"snapshot.file=" + directory.write("snapshot", content),
                                          "snapshot.max_age=" + max_age});
    REQUIRE(eventually([&] { return nearside.get("/readyz").status == 200; }));
    return fmt::format("{} {}", nearside.stat("entries"), nearside.log());
  };
  CHECK_THAT(start(golden, "87000h"), StartsWith("2 "));
  CHECK_THAT(start(golden, "1ms"), StartsWith("0 ") && Contains("older than snapshot.max_age"));
  for (const std::string& content :
       {flipped, golden.substr(0, golden.size() - 1), std::string("text")})
    CHECK_THAT(start(content, "87000h"), StartsWith("0 ") && Contains("skipping the snapshot"));
}

}  // namespace nearside::test
