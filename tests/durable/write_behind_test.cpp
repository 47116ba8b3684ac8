#include <csignal>
#include <filesystem>
#include <random>

#include <fmt/format.h>

#include "support/keys.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

struct Logged {
  Strings settings(const Strings& more = {}) const {
    Strings all{"write_behind.directory=" + directory.path(), "write_behind.interval=1h",
                "rules=[{prefix: '', durability: deferred}, {prefix: e, durability: eventual}, "
                "{prefix: s, encrypt: true}]",
                key_setting('a')};
    all.insert(all.end(), more.begin(), more.end());
    return all;
  }

  // One that the test may kill.
  std::unique_ptr<Process> start(const std::string& url, const Strings& more = {}) const {
    Strings command{NEARSIDE_BINARY, "--admin=off", "--listen", "127.0.0.1:0", "--upstream", url};
    for (const std::string& setting : settings(more))
      command.insert(command.end(), {"--set", setting});
    return std::make_unique<Process>(command);
  }

  std::string log_file() const { return directory.path("writes-1.v1.log"); }

  TempDir directory;
};

}  // namespace

TEST_CASE_METHOD(Logged, "queued writes are read here at once, and reach Redis in a batch",
                 "[simulated]") {
  Deployment redis(ON_ALL_TOPOLOGIES);
  const Nearside nearside(redis.url(), settings());
  Conn client = nearside.connect();
  warm(client, "GET a");
  CHECK(
      client.pipeline({"SET a 1", "SET a 2 EX 100", "GET a", "MSET b 3 e 4", "PSETEX gone 60000 v",
                       "SET s secret", "CACHE.SET t v TAG x", "MGET a b e s", "PING"}) ==
      Strings{ok, ok, bulk("2"), ok, ok, ok, ok,
              array({bulk("2"), bulk("3"), bulk("4"), bulk("secret")}), pong});
  CHECK(redis.keys() == 0);
  CHECK(std::filesystem::status(log_file()).permissions() == std::filesystem::perms(0600));
  CHECK_THAT(read_file(log_file()), !Contains("gone"));
  CHECK(client.pipeline({"SET nx v NX", "CACHE.SET now v DURABILITY immediate"}) ==
        Strings{ok, ok});
  CHECK(redis.keys() == 2);

  CHECK(client("CACHE.DRAIN") == ok);
  CHECK(redis("GET a") == bulk("2"));
  CHECK((client.number("TTL a") > 60 && client.number("TTL a") <= 100));
  CHECK(nearside.stat("writes_flushed") == 6);
  CHECK(client("CACHE.INVALIDATE TAG x") == integer(1));
}

TEST_CASE_METHOD(Logged, "every other command keeps its order with queued writes", "[simulated]") {
  Stack stack(settings({"write_behind.batch=3"}));
  Redis twin;
  stack.client("PING");
  const Strings lines{"SET {0} {1}",
                      "SET {0} {1}",
                      "SET {0} {1} EX 100",
                      "MSET {0} {1} k0 {1}",
                      "GET {0}",
                      "MGET {0} k1",
                      "INCR {0}",
                      "DEL {0}",
                      "SET {0} {1} NX",
                      "EXISTS {0}",
                      "DBSIZE",
                      "RENAME {0} k2",
                      "FLUSHDB",
                      "EVAL 'return redis.call(\"get\", ARGV[1])' 0 {0}",
                      "MULTI\r\nAPPEND {0} 1\r\nEXEC"};
  std::mt19937 random(8);
  for (int round = 0; round < 20; ++round) {
    std::string input;
    for (int i = 0; i < 50; ++i) {
      const std::string key = fmt::format("{}{}", random() % 2 == 0 ? 'k' : 'e', random() % 3);
      input +=
          fmt::format(fmt::runtime(lines[random() % lines.size()]), key, random() % 1000) + "\r\n";
    }
    stack.client.write(input);
    twin.direct().write(input);
    INFO(input);
    REQUIRE(stack.client.read(count_of(input, "\n")) == twin.direct().read(count_of(input, "\n")));
  }
  CHECK(stack.client.pipeline({"CACHE.SET k9 v TAG t", "CACHE.INVALIDATE TAG t", "GET k9"}) ==
        Strings{ok, integer(1), nil});
}

TEST_CASE_METHOD(Logged, "a command also waits for the queued keys that it reaches indirectly",
                 "[simulated]") {
  Stack stack(
      settings({"rules=[{prefix: d, durability: deferred}, {prefix: p, del_invalidates: true}, "
                "{prefix: n, fallback_prefix: d}]"}));
  CHECK(stack.client.pipeline({"PING", "CACHE.SET d1 v DEPENDS p", "DEL p", "GET d1", "SET d2 v",
                               "GET n2", "SET d3 v", "DEL n3", "GET d3", "SET d4 v",
                               "CACHE.TAG d4 local"}) ==
        Strings{pong, ok, integer(0), nil, ok, bulk("v"), ok, integer(1), nil, ok, integer(1)});
  CHECK(stack.client.call({"SET", "d5", std::string(2 << 20, 'v')}) == ok);
  CHECK(stack.redis("EXISTS d5") == integer(1));
}

TEST_CASE_METHOD(Logged, "writes are accepted through an outage until max_size", "[simulated]") {
  Stack stack(settings({"write_behind.max_size=64KiB"}));
  stack.client("PING");
  stack.redis.stop();
  int accepted = 0;
  std::string reply;
  while (accepted < 1000 && (reply = stack.client.call({"SET", fmt::format("k{}", accepted),
                                                        std::string(500, 'v')})) == ok)
    ++accepted;
  CHECK_THAT(reply, Contains("write_behind.max_size is reached"));
  CHECK(accepted > 50);
  CHECK(stack.client("GET k0") == bulk(std::string(500, 'v')));
  CHECK_THAT(stack.client("DEL k0"), Contains("must follow a queued write"));
  CHECK_THAT(stack.client("CACHE.DRAIN"), Contains("still queued"));

  stack.redis.start();
  CHECK(eventually([&] { return stack.client("CACHE.DRAIN") == ok; }));
  CHECK(stack.redis("DBSIZE") == integer(accepted));
  CHECK(stack.client.pipeline(Strings(2000, "SET hot " + std::string(500, 'v'))) ==
        Strings(2000, ok));
}

TEST_CASE_METHOD(Logged, "no write is queued for a client whom Redis would refuse", "[simulated]") {
  Redis redis;
  redis("ACL SETUSER app on >pw +@all ~k* %R~r*");
  redis("ACL SETUSER other on >pw +@all ~o*");
  const Nearside nearside(redis.url("app:pw@"), settings());
  Conn client = nearside.connect();
  CHECK(client.pipeline({"PING", "SET k v"})[1] == ok);
  for (const char* line : {"SET r v", "MSET k2 v r v", "CACHE.SET k2 v TAG t"})
    CHECK_THAT(client(line), StartsWith("-NOPERM"));
  client("AUTH other pw");
  for (const char* line : {"SET k v", "GET k"}) CHECK_THAT(client(line), StartsWith("-NOPERM"));
  CHECK(client("SET o v") == ok);
  CHECK(redis("EXISTS o") == integer(1));
}

TEST_CASE_METHOD(Logged, "no answered deferred write is lost to repeated kills under load") {
  Redis redis;
  std::mt19937 random(8);
  std::map<std::string, long long> answered;
  long long next = 0;
  for (int round = 0; round < 15; ++round) {
    const auto process =
        start(redis.url(), {"write_behind.max_size=256KiB", "write_behind.batch=20"});
    Conn client(listening_address(*process));
    REQUIRE(client.pipeline({"PING", "CACHE.DRAIN"})[1] == ok);
    for (const auto& [key, least] : answered)
      REQUIRE(std::stoll(redis.direct().text("GET " + key)) >= least);
    REQUIRE(redis("EXISTS deleted") == integer(0));
    REQUIRE(client.pipeline({"SET deleted v", "DEL deleted"})[1] == integer(1));

    Strings lines;
    for (int i = 0; i < 1500; ++i)
      lines.push_back(fmt::format("SET k{} {}", random() % 200, ++next));
    client.send(lines);
    const std::size_t kill_at = random() % lines.size();
    for (std::size_t i = 0; i < lines.size(); ++i) {
      if (i == kill_at) process->signal(SIGKILL);
      if (client.read() != ok) break;
      answered[words(lines[i])[1]] = std::stoll(words(lines[i])[2]);
    }
    process->signal(SIGKILL);
    process->wait();
  }
  CHECK(answered.size() == 200);
}

TEST_CASE_METHOD(Logged,
                 "a log of format 1 is replayed, with a torn tail dropped and other damage kept",
                 "[simulated]") {
  Redis redis;
  const std::string golden = read_file(NEARSIDE_SOURCE_DIR "/tests/golden/writes-1.v1.log");
  std::string damaged = golden;
  damaged[GENERATE(3U, 40U)] ^= 1;
  for (const auto& [content, key] : {std::pair(damaged, 'a'), std::pair(golden, 'b')}) {
    directory.write("writes-1.v1.log", content);
    const auto process = start(redis.url(), {key_setting(key)});
    CHECK(process->wait() == 1);
    CHECK_THAT(process->output(), Contains("byte 0 of " + log_file()) && Contains("is kept"));
    CHECK(read_file(log_file()) == content);
  }

  for (const std::string& tail :
       {golden.substr(0, 7), golden.substr(0, 50), std::string(500, '\0')}) {
    redis("FLUSHALL");
    directory.write("writes-1.v1.log", golden + tail);
    const Nearside nearside(redis.url(), settings());
    CHECK(start(redis.url())->wait() == 1);
    CHECK_THAT(nearside.log(), Contains("unfinished write"));
    CHECK(nearside.connect().pipeline({"CACHE.DRAIN", "MGET done k", "PEXPIRETIME k",
                                       "CACHE.INVALIDATE TAG t"})[3] == integer(1));
    CHECK(redis("MGET done k") == array({nil, bulk("second")}));
    CHECK(std::abs(redis.direct().number("EXPIRETIME k") - 4'000'000'000) <= 1);
  }
}

TEST_CASE_METHOD(Logged, "a disk that takes no more is an error, and shutdown drains") {
  Redis redis;
  {
    const Nearside nearside(redis.url(), settings(), {"prlimit", "--fsize=20000"});
    Conn client = nearside.connect();
    CHECK(client.pipeline({"PING", "SET k kept"})[1] == ok);
    CHECK_THAT(client.call({"SET", "k", std::string(30'000, 'v')}),
               Contains("file too large") && Contains("not accepted"));
    CHECK(client.pipeline({"GET k", "SET j v", "SET e v"}) == Strings{bulk("kept"), ok, ok});
    CHECK(redis("DBSIZE") == integer(0));
  }
  CHECK(redis("MGET k j e") == array({bulk("kept"), bulk("v"), bulk("v")}));
  CHECK_FALSE(std::filesystem::exists(log_file()));
}

TEST_CASE_METHOD(Logged, "a queued write that has expired deletes nothing", "[simulated]") {
  Stack stack(settings());
  CHECK(stack.client.pipeline({"PING", "SET k old PX 1"})[1] == ok);
  REQUIRE(eventually([&] { return stack.client("GET k") == nil; }));
  stack.redis("SET k newer");
  CHECK(stack.client("CACHE.DRAIN") == ok);
  CHECK(stack.client("GET k") == bulk("newer"));
}

TEST_CASE_METHOD(Logged, "flushed writes take no room in the log, and need no key") {
  Redis redis;
  const auto process = start(redis.url());
  Conn client(listening_address(*process));
  CHECK(client.pipeline({"PING", "SET k v", "CACHE.DRAIN"}) == Strings{pong, ok, ok});
  CHECK(std::filesystem::file_size(log_file()) == 0);
  process->signal(SIGKILL);
  process->wait();

  const Nearside rotated(redis.url(), settings({key_setting('b')}), {"prlimit", "--fsize=20000"});
  Conn writer = rotated.connect();
  writer("PING");
  for (int i = 0; i < 10; ++i) {
    CHECK(writer.call({"SET", "k", std::string(8000, 'v')}) == ok);
    CHECK(writer("CACHE.DRAIN") == ok);
  }
}

TEST_CASE_METHOD(Logged, "a write that Redis refuses for good is set aside, and holds nothing up",
                 "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  {
    const Nearside nearside(redis.url(), settings());
    Conn client = nearside.connect();
    CHECK(client.pipeline({"PING", "SET a 1", "SET b 2", "SET c 3", "SET d 4", "SET f 5"})[5] ==
          ok);
    for (Redis* node : redis.primaries()) (*node)("ACL SETUSER default resetkeys ~f ~nearside:*");
    CHECK(client("CACHE.DRAIN") == ok);
    CHECK(nearside.stat("writes_refused") == 4);
    CHECK(nearside.stat("write_log_bytes") == 0);
    CHECK(client("DBSIZE") == integer(1));
    CHECK(eventually([&] { return count_of(nearside.log(), "write of 'b' in database 0") == 1; }));
  }

  for (Redis* node : redis.primaries()) (*node)("ACL SETUSER default allkeys");
  for (Redis* node : redis.primaries()) (*node)("ACL SETUSER other on >pw +@all ~*");
  const Nearside nearside(redis.url(), settings());
  Conn client = nearside.connect();
  CHECK_THAT(client.text("CACHE.HEALTH"), Contains("write_behind:failing"));
  CHECK(eventually([&] { return client.text("CACHE.HEALTH").starts_with("status:degraded"); }));
  CHECK_THAT(client("CACHE.QUEUE 1"),
             StartsWith("*1\r\n*4\r\n" + bulk("key") + bulk("a")) && Contains("NOPERM"));
  CHECK(nearside.connect().pipeline({"AUTH other pw", "CACHE.QUEUE"})[1] == "*0\r\n");
  CHECK_THAT(client("CACHE.QUEUE DROP f"), Contains("no refused write"));
  CHECK_THAT(client("CACHE.QUEUE -1"), Contains("syntax error"));
  CHECK(client("SET a other XX") == nil);
  CHECK(nearside.stat("writes_set_aside") == 4);

  CHECK(client.pipeline({"CACHE.QUEUE RETRY a", "CACHE.QUEUE DROP b", "SET c later", "DEL d",
                         "CACHE.DRAIN", "CACHE.QUEUE"}) ==
        Strings{ok, ok, ok, integer(0), ok, "*0\r\n"});
  CHECK(client("MGET a b c d") == array({bulk("1"), nil, bulk("later"), nil}));
  CHECK_THAT(client.text("CACHE.HEALTH"), StartsWith("status:ok"));
  CHECK(eventually([&] {
    return std::ranges::none_of(std::filesystem::directory_iterator(directory.path()),
                                [](const auto& file) { return file.path().extension() == ".v1"; });
  }));
}

TEST_CASE_METHOD(Logged, "a refused write of format 1 is read", "[simulated]") {
  const std::string name = "refused-0-a921e3704fda881d.v1";
  directory.write(name, read_file(NEARSIDE_SOURCE_DIR "/tests/golden/" + name));
  Stack stack(settings());
  CHECK_THAT(stack.client("CACHE.QUEUE"), Contains(bulk("k")) && Contains("NOPERM"));
  CHECK(stack.client.pipeline({"CACHE.QUEUE RETRY k", "CACHE.DRAIN"}) == Strings{ok, ok});
  CHECK(stack.redis("GET k") == bulk("golden"));
}

}  // namespace nearside::test
