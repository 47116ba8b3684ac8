// The habits of managed and look-alike servers, each acted out in front of a real Redis.
#include <absl/strings/str_replace.h>

#include "nearside/resp/reader.hpp"
#include "support/look_alike.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

LookAlike::Habits answering(const std::string& start, const std::string& reply) {
  return {[=](const Strings& command) { return starts_with_words(command, start) ? reply : ""; }};
}

struct Disguised {
  explicit Disguised(LookAlike::Habits habits, const Strings& settings = {})
      : server(redis.port(), std::move(habits)),
        nearside(server.url(), settings),
        client(nearside.connect()) {}

  Redis redis;
  LookAlike server;
  Nearside nearside;
  Conn client;
};

const std::string no_tracking = "-ERR tracking is not supported here\r\n";

std::pair<int, std::string> diagnose(const std::string& url, const std::string& rules = "[]") {
  Process process({NEARSIDE_BINARY, "--diagnose", "--upstream", url, "--set", "rules=" + rules});
  const int code = process.wait();
  return {code, process.output()};
}

}  // namespace

TEST_CASE("no harmless CLIENT subcommand takes a client off the cache", "[simulated]") {
  Disguised site(answering("client maint_notifications", ok));
  CHECK_THAT(site.client("CLIENT MAINT_NOTIFICATIONS on moving-endpoint-type none"),
             StartsWith("-ERR unknown subcommand 'MAINT_NOTIFICATIONS'"));
  for (const char* line : {"CLIENT NO-EVICT on", "CLIENT NO-EVICT maybe", "CLIENT NO-TOUCH on",
                           "CLIENT CAPA redirect", "CLIENT TRACKING off", "CLIENT NOSUCH"}) {
    CAPTURE(line);
    CHECK(site.client(line) == site.redis.connect()(line));
    CHECK(warm(site.client, "GET k") == nil);
  }
}

TEST_CASE_METHOD(Stack, "a client's reads under CLIENT NO-TOUCH do not count as uses",
                 "[simulated]") {
  redis("CONFIG SET maxmemory-policy allkeys-lfu lfu-log-factor 0");
  redis("SET k v");
  const bool is_supported = client("CLIENT NO-TOUCH on") == ok;
  const long long before = redis.direct().number("OBJECT FREQ k");
  client("GET k");
  CHECK((redis.direct().number("OBJECT FREQ k") == before) == is_supported);
}

TEST_CASE("who is not cached for counts as misses, and health says why", "[simulated]") {
  SECTION("a user") {
    Disguised site(answering("client tracking", no_tracking));
    site.client("GET k");
    site.client("GET k");
    CHECK(site.nearside.stat("hits") == 0);
    CHECK(site.nearside.stat("misses") == 2);
    CHECK_THAT(site.client.text("CACHE.HEALTH"),
               Contains("uncached0:user 'default' is refused CLIENT TRACKING: ERR tracking is not "
                        "supported here"));
  }
  SECTION("a client") {
    Stack stack;
    stack.client.pipeline({"CLIENT TRACKING on", "GET k"});
    CHECK(stack.nearside.stat("misses_not_cacheable") == 1);
    CHECK_THAT(stack.nearside.connect().text("CACHE.HEALTH"),
               Contains("uncached0:1 clients have their own CLIENT TRACKING on"));
  }
}

TEST_CASE("consistency: ttl caches without tracking, and keeps own writes and TTLs",
          "[simulated]") {
  Disguised site(answering("client tracking", no_tracking),
                 {"rules=[{prefix: t, consistency: ttl}, {prefix: 't:brief', max_age: 200ms}]"});
  Conn& client = site.client;
  for (const char* write : {"SET t 1", "EVAL \"redis.call('set', 't', 2)\" 0", "FLUSHALL",
                            "RPUSH l 3", "CACHE.SET t 4 TAG g", "CACHE.INVALIDATE TAG g"}) {
    CAPTURE(write);
    warm(client, "GET t");
    client(write);
    CHECK(client("GET t") == site.redis("GET t"));
  }
  client("SET t:expiring v PX 200");
  const Time expired = read_clock() + std::chrono::milliseconds(202);
  client("GET t:expiring");
  warm(client, "GET t:brief");
  site.redis("SET t:brief new");
  sim::sleep_until(expired);
  CHECK(client("GET t:expiring") == nil);
  CHECK(eventually([&] { return client("GET t:brief") == bulk("new"); }));

  const long long hits = site.nearside.stat("hits");
  for (int i = 0; i < 3; ++i) client("GET other");
  CHECK(site.nearside.stat("hits") == hits);
}

TEST_CASE("heartbeats and WAIT never send a bare HELLO", "[simulated]") {
  std::atomic<int> bare = 0;
  Disguised site({[&](const Strings& command) {
    bare += command == Strings{"HELLO"} ? 1 : 0;
    return "";
  }});
  warm(site.client, "GET k");
  CHECK(site.client.pipeline({"SET k v", "WAIT 0 0"}).back() == integer(0));
  const long long hellos = site.redis.calls("hello");
  REQUIRE(eventually([&] { return site.redis.calls("hello") > hellos; }));
  CHECK(bare == 0);
}

TEST_CASE("a flush is seen as Redis 6.0.5 announces it", "[simulated]") {
  Disguised site({.after = [](std::string& frame) {
    if (frame.starts_with('>') && frame.ends_with("_\r\n"))
      frame = ">2\r\n" + bulk("invalidate") + array({bulk(std::string(1, '\0'))});
  }});
  site.redis("SET k v");
  warm(site.client, "GET k");
  site.redis("FLUSHALL");
  CHECK(eventually([&] { return site.client("GET k") == nil; }));
}

TEST_CASE("on Dragonfly, sets and hashes are not cached, and a slave is a replica", "[simulated]") {
  Disguised site({.after = [](std::string& frame) {
    if (frame.starts_with("%7"))
      frame = "%8" + absl::StrReplaceAll(frame.substr(2), {{bulk("master"), bulk("slave")}}) +
              bulk("dragonfly_version") + bulk("df-v1.30");
  }});
  site.redis.direct().pipeline({"SADD s m", "HSET h f v"});
  warm(site.client, "GET k");
  const long long hits = site.nearside.stat("hits");
  for (int i = 0; i < 3; ++i)
    site.client.pipeline({"SMEMBERS s", "SISMEMBER s m", "ZUNION 1 s", "HGETALL h"});
  CHECK(site.nearside.stat("hits") == hits);
  CHECK_THAT(site.client.text("CACHE.HEALTH"), Contains("role=replica"));
}

TEST_CASE("an inline command's quotes are read as the server would read them", "[simulated]") {
  const std::string version = GENERATE("8.1.1", "9.0.0");
  Disguised site({.after = [=](std::string& frame) {
    const std::size_t protocol = frame.find(bulk("proto"));
    const std::size_t server = frame.find(bulk("server"));
    if (server < protocol && protocol != std::string::npos)
      frame.replace(server, protocol - server,
                    bulk("server") + bulk("valkey") + bulk("version") + bulk(version));
  }});
  warm(site.client, "GET k");
  site.client.write("ECHO a\"b c\"d'e f''g'\r\n");
  CHECK(site.client.read() == (version == "9.0.0"
                                   ? bulk("ab cde fg")
                                   : "-ERR Protocol error: unbalanced quotes in request\r\n"));
}

TEST_CASE("a Cluster without RESP3 is still a Cluster", "[simulated]") {
  Cluster cluster;
  const LookAlike seed(cluster[0].port(), answering("hello", "-ERR unknown command 'HELLO'\r\n"));
  const Nearside nearside(seed.url());
  Conn client = nearside.connect();
  for (const std::string& key : shard_keys) CHECK(client("SET " + key + " v") == ok);
  CHECK_THAT(client.text("CACHE.HEALTH"), Contains("topology:cluster"));
}

TEST_CASE("SCAN on a Cluster carries cursors of 64 bits", "[simulated]") {
  Cluster cluster;
  constexpr std::uint64_t high = std::uint64_t{3} << 62;
  const auto flip = [](const std::string& cursor) {
    return cursor == "0" ? cursor : std::to_string(std::stoull(cursor) ^ high);
  };
  const LookAlike node(cluster[0].port(),
                       {[&](Strings& command) {
                          if (starts_with_words(command, "scan"))
                            command[1] = std::stoull(command[1]) < high && command[1] != "0"
                                             ? "bad"
                                             : flip(command[1]);
                          return "";
                        },
                        [&](std::string& frame) {
                          const auto parts = resp::elements_of(frame);
                          if (parts.size() == 2 && parts[0].starts_with('$') &&
                              parts[1].starts_with('*') && frame[0] == '*')
                            frame = "*2\r\n" + bulk(flip(std::string(resp::text_of(parts[0])))) +
                                    std::string(parts[1]);
                        }});
  cluster[0](fmt::format("CONFIG SET cluster-announce-port {}", node.port()));
  REQUIRE(eventually([&] {
    return count_of(cluster[1]("CLUSTER SLOTS") + cluster[2]("CLUSTER SLOTS"),
                    integer(node.port())) == 2;
  }));
  const Nearside nearside(node.url());
  Conn client = nearside.connect();
  for (int i = 0; i < 200; ++i) client(fmt::format("SET k{} v", i));

  std::set<std::string> keys;
  std::string cursor = "0";
  do {
    const std::string page = client("SCAN " + cursor);
    const auto words = resp::scalars_of(page);
    REQUIRE_FALSE(resp::is_error(page));
    cursor = words[0];
    keys.insert(words.begin() + 1, words.end());
  } while (cursor != "0");
  CHECK(keys.size() == 200);
}

TEST_CASE("the bloom filter works without ACL, or health says why not", "[simulated]") {
  const bool has_acl = GENERATE(false, true);
  Disguised site(
      answering("acl", has_acl ? "-NOPERM not for you\r\n" : "-ERR unknown command 'ACL'\r\n"),
      {rule("bloom: true")});
  int serial = 0;
  const auto is_answered = [&] {
    return site.client(fmt::format("GET absent{}", ++serial)) == nil &&
           site.nearside.stat("bloom_hits") > 0;
  };
  if (has_acl) {
    CHECK_FALSE(is_answered());
    CHECK_THAT(site.client.text("CACHE.HEALTH"),
               Contains("the bloom filter does not answer user 'default'"));
  } else {
    CHECK(eventually(is_answered));
  }
}

TEST_CASE("behind one sharded endpoint, a tagged write fails with the cause and stores nothing",
          "[simulated]") {
  Disguised site({[](const Strings& command) {
    const bool spans = starts_with_words(command, "eval") && std::stoi(command[2]) > 2;
    return spans ? "-ERR CROSSSLOT Keys in request don't hash to the same slot\r\n" : "";
  }});
  CHECK_THAT(site.client("CACHE.SET k v TAG t"), Contains("CROSSSLOT"));
  CHECK(site.redis("DBSIZE") == integer(0));
  CHECK(site.client("CACHE.SET k v EX 100") == ok);
}

TEST_CASE("nearside --diagnose says whether caching will work, and how to mend it") {
  Redis redis;
  const auto [code, report] = diagnose(redis.url());
  CHECK(code == 0);
  CHECK_THAT(report, Contains("one server, a primary") && Contains("tracking    works") &&
                         Contains("none is missing") &&
                         Contains("all keys, with consistency: causal"));

  redis("ACL SETUSER app on >secret ~app:* +get +set");
  const auto [lacking, advice] = diagnose(redis.url("app:secret@"));
  CHECK(lacking == 1);
  CHECK_THAT(advice, !Contains("secret"));
  const std::size_t start = advice.find("ACL SETUSER app ");
  REQUIRE(start != std::string::npos);
  CHECK(redis(advice.substr(start, advice.find('\n', start) - start)) == ok);
  CHECK_THAT(diagnose(redis.url("app:secret@")).second,
             Contains("none is missing") && Contains("Caching will work"));

  const Redis untracked({"--rename-command", "CLIENT", ""});
  CHECK(diagnose(untracked.url()).first == 1);
  CHECK(diagnose(untracked.url(), "[{prefix: '', consistency: ttl}]").first == 0);
  redis.stop();
  CHECK_THAT(diagnose(redis.url()).second,
             Contains("connection refused") && Contains("will not work"));
}

}  // namespace nearside::test
