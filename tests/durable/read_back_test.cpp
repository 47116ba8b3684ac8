// Queued values that must be read back from the log, or that could not be put there.
#include <filesystem>
#include <fstream>

#include <fmt/format.h>

#include "simulator/disk.hpp"
#include "simulator/sidecar.hpp"
#include "support/keys.hpp"
#include "support/relay.hpp"

namespace nearside::test {
namespace {

struct Queueing {
  Strings settings(const Strings& more = {}) const {
    Strings all{"write_behind.directory=" + directory.path("log"), "write_behind.interval=1h",
                "rules=[{prefix: '', durability: deferred}, {prefix: e, durability: eventual}]"};
    all.insert(all.end(), more.begin(), more.end());
    return all;
  }

  // After this, the writes are only in the log.
  void queue_and_crash(const std::string& url, const Strings& lines,
                       const Strings& more = {}) const {
    Nearside nearside(url, settings(more));
    Conn client = nearside.connect();
    REQUIRE(client("PING") == pong);
    REQUIRE(client.pipeline(lines) == Strings(lines.size(), ok));
    nearside.kill();
  }

  TempDir directory;
};

}  // namespace

TEST_CASE_METHOD(Queueing, "after a restart during an outage, queued keys are read from the log",
                 "[simulated]") {
  Redis redis;
  queue_and_crash(redis.url(), {"SET a old", "SET a 1", "SET b 2 EX 1000", "SET gone 3 PX 1"});
  redis.stop();
  // The flusher's first try outlasts the test, so no read can have waited for it.
  Nearside nearside(redis.url(), settings({"upstream.timeout=10m"}));
  Conn client = nearside.connect();
  CHECK(client.pipeline({"GET a", "MGET b a", "GET b"}) ==
        Strings{bulk("1"), array({bulk("2"), bulk("1")}), bulk("2")});
  CHECK(eventually([&] { return client("GET gone") == nil; }));
  CHECK_THAT(client("GET other"), StartsWith("-ERR nearside"));
  redis.start();
  REQUIRE(eventually([&] { return client("CACHE.DRAIN") == ok; }));
  CHECK(redis("MGET a b gone") == array({bulk("1"), bulk("2"), nil}));
}

TEST_CASE_METHOD(Queueing,
                 "after a restart, a queued value goes to no client whom Redis might refuse",
                 "[simulated]") {
  Redis redis({"--requirepass", "pw"});
  queue_and_crash(redis.url(":pw@"), {"SET k secret"});
  const auto read = [&](const std::string& login, const Strings& lines,
                        const std::string& more = "auth.password=") {
    Nearside nearside(redis.url(login), settings({"upstream.timeout=200ms", more}));
    std::string reply = nearside.connect().pipeline(lines).back();
    nearside.kill();
    return reply;
  };
  CHECK_THAT(read(":wrong@", {"GET k"}), StartsWith("-"));
  redis.stop();
  CHECK(read(":pw@", {"GET k"}) == bulk("secret"));
  CHECK_THAT(read(":pw@", {"GET k"}, "auth.password=guard"), StartsWith("-NOAUTH"));
  CHECK(read(":pw@", {"AUTH guard", "GET k"}, "auth.password=guard") == bulk("secret"));
  CHECK_THAT(read(GENERATE("", "other:pw@"), {"GET k"}), StartsWith("-"));
}

TEST_CASE_METHOD(Queueing, "a lock file of format 1 says whose writes the log holds",
                 "[simulated]") {
  Redis redis;
  redis.stop();
  const std::string name = GENERATE("writes-1.v1.log", "writes.lock");
  std::filesystem::create_directory(directory.path("log"));
  for (const std::string& file : {std::string("writes-1.v1.log"), name})
    directory.write("log/" + file, read_file(NEARSIDE_SOURCE_DIR "/tests/golden/" + file));
  Nearside nearside(redis.url(), settings({key_setting('a'), "upstream.timeout=200ms"}));
  CHECK_THAT(nearside.connect()("GET k"),
             StartsWith(name == "writes.lock" ? bulk("second") : "-ERR nearside"));
  nearside.kill();
}

TEST_CASE_METHOD(Queueing, "values that are only in the log outlast a reload that drops their key",
                 "[simulated]") {
  Redis redis;
  const Strings from_file{"encryption.key_file=" + directory.write("key", key_text('a'))};
  queue_and_crash(redis.url(), {"SET replayed v"}, from_file);
  redis.stop();
  const Nearside nearside(redis.url(), settings(from_file));
  Conn client = nearside.connect();
  directory.write("key", key_text('b'));
  REQUIRE(client("CACHE.CONFIG RELOAD") == ok);
  CHECK(client("GET replayed") == bulk("v"));
  redis.start();
  REQUIRE(
      eventually([&] { return client.pipeline({"CACHE.DRAIN", "PING"}) == Strings{ok, pong}; }));

  const std::string large(1'000'000, 'v');
  for (int i = 0; i < 8; ++i) REQUIRE(client.call({"SET", fmt::format("k{}", i), large}) == ok);
  CHECK(nearside.stat("memory_write_queue_bytes") < 5'000'000);
  directory.write("key", key_text('c'));
  REQUIRE(client("CACHE.CONFIG RELOAD") == ok);
  CHECK(client("SET later v") == ok);
  CHECK((client("GET k7") == bulk(large)));
  CHECK(client("CACHE.DRAIN") == ok);
  CHECK(redis("DBSIZE") == integer(10));
  CHECK((redis("GET k7") == bulk(large)));
}

TEST_CASE_METHOD(Queueing, "a record that is damaged while it is queued holds up only its own key",
                 "[simulated]") {
  Redis redis;
  queue_and_crash(redis.url(), {"SET a first", "SET b second"});
  redis.stop();
  const Nearside nearside(redis.url(), settings({"upstream.timeout=200ms"}));
  std::string log = read_file(directory.path("log/writes-1.v1.log"));
  log[log.find("first")] = 'F';
  std::fstream(directory.path("log/writes-1.v1.log")) << log;
  Conn client = nearside.connect();
  CHECK_THAT(client("GET a"), Contains("cannot read the record at byte 0"));
  CHECK(client("GET b") == bulk("second"));
  REQUIRE(eventually([&] { return nearside.stat("write_behind_failing") == 1; }));

  redis.start();
  REQUIRE(eventually([&] { return redis("GET b") == bulk("second"); }));
  CHECK(client("SET a again") == ok);
  REQUIRE(eventually([&] { return client("CACHE.DRAIN") == ok; }));
  CHECK(redis("GET a") == bulk("again"));
}

TEST_CASE_METHOD(Queueing, "a flush that was lost on its way does not arrive after a later one",
                 "[simulated]") {
  Redis redis;
  Relay relay(redis.port());
  const Strings all = settings({"write_behind.interval=10ms", "shutdown.grace=0s"});
  std::optional<Nearside> nearside(std::in_place, relay.url(), all);
  nearside->connect().pipeline({"SET k first", "CACHE.DRAIN"});
  relay.hold_requests();
  nearside->connect()("SET k old");
  REQUIRE(eventually([&] { return count_of(relay.held(), "old") == 1; }));

  const std::string ending = GENERATE("timeout", "crash", "restart");
  if (ending == "crash") nearside->kill();
  if (ending == "restart") {
    nearside->process().signal(SIGTERM);
    nearside->process().wait();
  }
  if (ending != "timeout") nearside.emplace(relay.url(), all);
  CHECK(nearside->connect()("SET k new") == ok);
  REQUIRE(eventually([&] { return redis("GET k") == bulk("new"); }));
  relay.release();
  sim::sleep_for(1s);
  CHECK(redis("GET k") == bulk("new"));
}

TEST_CASE_METHOD(Queueing, "Nearside can stop while writes wait for the disk", "[simulated]") {
  Redis redis;
  const Nearside nearside(redis.url(), settings({"shutdown.grace=0s"}));
  Conn client = nearside.connect();
  client("SET first v");
  dynamic_cast<sim::Sidecar&>(nearside.process()).stall_disk(sim::now() + 1h);
  client.send({GENERATE("SET k v", "MSET a 1 b 2", "CACHE.SET k v TAG t")});
  CHECK_FALSE(client.has_input());
  nearside.process().signal(GENERATE(SIGINT, SIGTERM));
  CHECK(nearside.process().wait() == 0);
}

TEST_CASE("a disk that stays full is tried only every few seconds", "[simulated]") {
  const Redis redis;
  sim::Disk disk(sim::Random(1));
  const config::Address address = loopback(free_port());
  config::Sources sources;
  sources.flags = {{"--set", "listen", address.to_string()},
                   {"--set", "admin", "off"},
                   {"--set", "upstream.url", redis.url()},
                   {"--set", "write_behind.directory", "/log"},
                   {"--set", "rules", "[{prefix: '', durability: deferred}]"}};
  const sim::Sidecar sidecar("sidecar", sources, disk);
  sim::sleep_for(1s);
  Conn client(address);
  REQUIRE(client("PING") == pong);
  const std::uint64_t capacity = std::exchange(disk.capacity, disk.used());
  REQUIRE_THAT(client("SET k v"), Contains("not accepted"));

  bool is_busy = false;
  disk.interrupt(100, [&] { is_busy = true; });
  sim::sleep_for(1min);
  CHECK_FALSE(is_busy);
  CHECK(field(client.text("CACHE.STATS"), "write_behind_failing") == 1);

  disk.capacity = capacity;
  sim::sleep_for(4s);
  CHECK(field(client.text("CACHE.STATS"), "write_behind_failing") == 0);
}

TEST_CASE_METHOD(Queueing, "the alarm ends when the disk works again, without a further write") {
  Redis redis;
  const Nearside nearside(redis.url(), settings(), {"prlimit", "--fsize=20000:unlimited"});
  Conn client = nearside.connect();
  client("PING");
  REQUIRE_THAT(client.call({"SET", "k", std::string(30'000, 'v')}), Contains("not accepted"));
  REQUIRE(eventually([&] { return count_of(nearside.log(), "writes.trial") > 0; }));
  CHECK(nearside.stat("write_behind_failing") == 1);
  output_of({"prlimit", "--fsize=unlimited", "--pid", std::to_string(nearside.pid())});
  CHECK(eventually([&] { return nearside.stat("write_behind_failing") == 0; }));
  CHECK_THAT(client.text("CACHE.HEALTH"), StartsWith("status:ok"));
}

TEST_CASE_METHOD(
    Queueing, "an eventual write that the disk does not take is kept, and logged when it can be") {
  Redis redis;
  const std::string large(30'000, 'v');
  Nearside nearside(redis.url(), settings(), {"prlimit", "--fsize=20000:unlimited"});
  Conn client = nearside.connect();
  client("PING");
  const auto is_failing = [&] { return nearside.stat("write_behind_failing") == 1; };
  REQUIRE(client.call({"SET", "e1", large}) == ok);
  REQUIRE(eventually(is_failing));
  CHECK(client("GET e1") == bulk(large));
  CHECK_THAT(client.call({"SET", "e2", large}), Contains("not accepted"));

  SECTION("Redis takes it first") {
    CHECK(client("CACHE.DRAIN") == ok);
  }
  SECTION("the disk takes it first") {
    output_of({"prlimit", "--fsize=unlimited", "--pid", std::to_string(nearside.pid())});
    REQUIRE(eventually(std::not_fn(is_failing)));
    nearside.kill();
    CHECK(redis("DBSIZE") == integer(0));
    CHECK(Nearside(redis.url(), settings()).connect()("CACHE.DRAIN") == ok);
  }
  CHECK(redis("MGET e1 e2") == array({bulk(large), nil}));
}

TEST_CASE_METHOD(Queueing, "writes that are set aside count towards max_size", "[simulated]") {
  Stack stack(settings({"write_behind.max_size=64KiB"}));
  const std::string large(40'000, 'v');
  stack.client("PING");
  REQUIRE(stack.client.call({"SET", "refused", large}) == ok);
  stack.redis("ACL SETUSER default resetkeys ~k");
  REQUIRE(stack.client("CACHE.DRAIN") == ok);
  CHECK_THAT(stack.client.call({"SET", "k", large}),
             Contains("max_size is reached") && Contains("CACHE.QUEUE"));
  CHECK(stack.client("CACHE.QUEUE DROP refused") == ok);
  CHECK(stack.client.call({"SET", "k", large}) == ok);
}

}  // namespace nearside::test
