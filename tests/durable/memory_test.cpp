// Stored data may be far larger than the memory limit.
#include <fmt/format.h>

#include "nearside/snapshot/snapshot_file.hpp"
#include "support/servers.hpp"

namespace nearside::test {
namespace {

// No two keys have the same value.
std::string value_of_key(int number, std::size_t size) {
  std::string value = fmt::format("{}:", number);
  value.resize(size, static_cast<char>('a' + number % 26));
  return value;
}

// Pipelines writes of k`first` and on, and gives the replies.
Strings write_numbered_keys(Conn& client, int first, int count, std::size_t size) {
  std::string requests;
  for (int i = first; i < first + count; ++i)
    requests += encode({"SET", fmt::format("k{}", i), value_of_key(i, size)});
  client.write(requests);
  return client.read(static_cast<std::size_t>(count));
}

void await_restored(const Nearside& nearside) {
  REQUIRE(eventually([&] { return nearside.get("/readyz").status == 200; }));
}

struct StoredData {
  Strings queueing(const std::string& limit) const {
    return {"limits.memory=" + limit, "cache.max_memory=8MiB",
            "write_behind.directory=" + directory.path(), "write_behind.interval=1h",
            rule("durability: deferred")};
  }
  Strings saving(const std::string& its_rule) const {
    return {"limits.memory=128MiB", "cache.max_memory=64MiB",
            "snapshot.file=" + directory.path("snapshot"), rule(its_rule)};
  }

  TempDir directory;
  Redis redis;
};

}  // namespace

TEST_CASE_METHOD(StoredData,
                 "a queue that is larger than the memory limit outlasts an outage and a crash") {
  constexpr int count = 15'000;
  constexpr std::size_t size = 10'000;
  {
    Nearside first(redis.url(), queueing("128MiB"));
    Conn client = first.connect();
    client("PING");
    redis.stop();
    for (int i = 0; i < count; i += 500)
      REQUIRE(write_numbered_keys(client, i, 500, size) == Strings(500, ok));
    CHECK(client("MGET k14999 k0 k7000") ==
          array({bulk(value_of_key(14'999, size)), bulk(value_of_key(0, size)),
                 bulk(value_of_key(7000, size))}));
    CHECK(first.stat("memory_write_queue_bytes") > count * 100);
    CHECK(first.stat("memory_write_queue_bytes") < 12 << 20);
    first.check_peak_memory(64);
    first.kill();
  }
  redis.start();
  const Nearside second(redis.url(), queueing("128MiB"));
  for (int tenths = 1; tenths <= 10; ++tenths)
    REQUIRE(eventually([&] { return second.stat("writes_flushed") >= count / 10 * tenths; }));
  CHECK(second.connect()("CACHE.DRAIN") == ok);
  CHECK(redis("DBSIZE") == integer(count));
  for (int i = 0; i < count; i += 499)
    CHECK(redis(fmt::format("GET k{}", i)) == bulk(value_of_key(i, size)));
  CHECK(second.stat("memory_write_queue_bytes") == 0);
  second.check_peak_memory(64);
}

TEST_CASE_METHOD(
    StoredData,
    "many clients write and read large queued values at once, and all wait their turn") {
  constexpr std::size_t size = 500'000;
  Nearside nearside(redis.url(), queueing("128MiB"));
  nearside.connect()("PING");
  redis.stop();
  std::vector<Conn> clients;
  for (int i = 0; i < 40; ++i) {
    clients.push_back(nearside.connect());
    clients.back().write(encode({"SET", fmt::format("k{}", i), value_of_key(i, size)}) +
                         fmt::format("GET k{}\r\n", i));
  }
  int number = 0;
  for (Conn& client : clients)
    REQUIRE(client.read(2) == Strings{ok, bulk(value_of_key(number++, size))});
  nearside.check_peak_memory(128);
  nearside.kill();
}

TEST_CASE_METHOD(StoredData,
                 "the queue takes no more keys than a quarter of the memory limit can index") {
  const Nearside nearside(redis.url(), queueing("64MiB"));
  Conn client = nearside.connect();
  client("PING");
  redis.stop();
  const auto set = [&](int number) {
    return client.call({"SET", value_of_key(number, 60'000), "v"});
  };
  int accepted = 0;
  while (accepted < 1000 && set(accepted) == ok) ++accepted;
  CHECK(accepted == (16 << 20) / 60'248);
  CHECK_THAT(set(accepted), Contains("limits.memory") && Contains("not accepted"));
  CHECK(set(0) == ok);

  redis.start();
  REQUIRE(eventually([&] { return client("CACHE.DRAIN") == ok; }));
  CHECK(redis("DBSIZE") == integer(accepted));
  CHECK(set(accepted) == ok);
}

TEST_CASE_METHOD(StoredData, "writes that there is no memory to set aside stay in the queue") {
  const Nearside nearside(redis.url(), queueing("64MiB"));
  Conn client = nearside.connect();
  client("PING");
  for (int i = 0; i < 20; ++i) REQUIRE(client.call({"SET", value_of_key(i, 250'000), "v"}) == ok);
  redis("ACL SETUSER default resetkeys");
  CHECK(
      eventually([&] { return count_of(client("CACHE.DRAIN"), "no more to be set aside") == 1; }));
  const long long set_aside = nearside.stat("writes_set_aside");
  CHECK(set_aside <= 17);
  CHECK(nearside.stat("writes_waiting") == 20 - set_aside);

  redis("ACL SETUSER default allkeys");
  REQUIRE(eventually([&] { return client("CACHE.DRAIN") == ok; }));
  CHECK(redis("DBSIZE") == integer(20 - nearside.stat("writes_set_aside")));
}

TEST_CASE_METHOD(StoredData, "the disk tier's index stays within a sixteenth of the memory limit") {
  const Nearside nearside(redis.url(),
                          {"limits.memory=64MiB", "cache.max_memory=8MiB", "cache.max_entries=100",
                           "cache.policy=lru", "disk.directory=" + directory.path()});
  redis("DEBUG POPULATE 40000");
  Conn client = nearside.connect();
  for (int first = 0; first < 40'000; first += 1000) {
    std::string requests;
    for (int i = first; i < first + 1000; ++i) requests += fmt::format("GET key:{}\r\n", i);
    client.write(requests);
    client.read(1000);
  }
  CHECK(nearside.stat("disk_entries") > 10'000);
  CHECK(nearside.stat("disk_entries") <= 32'768);
  CHECK(nearside.stat("memory_disk_index_bytes") > 10'000 * 48);
  CHECK(eventually([&] { return nearside.stat("memory_disk_index_bytes") <= 4 << 20; }));
}

TEST_CASE_METHOD(StoredData,
                 "a snapshot of a full cache of small values is restored within the memory limit") {
  constexpr int count = is_sanitized ? 20'000 : 430'000;  // there, the peak is not checked
  redis(fmt::format("DEBUG POPULATE {} key 40", count));
  {
    net::SystemDisk disk;
    snapshot::SnapshotWriter writer(disk, directory.path("snapshot"), {});
    std::vector<snapshot::SavedEntry> entries(
        1000, {"", 0, "", bulk(std::string(40, 'v')), 0, unix_ms()});
    for (int next = 0; next < count; writer.add(entries)) {
      for (snapshot::SavedEntry& entry : entries) {
        const std::string key = "key:" + std::to_string(next++);
        entry.request = "*2\r\n$3\r\nget\r\n" + bulk(key);
      }
    }
    writer.finish();
  }
  const Nearside nearside(redis.url(), saving("persist: true"));
  // On a busy machine, the whole may take longer than one wait allows.
  for (int tenths = 1; tenths <= 10; ++tenths)
    REQUIRE(eventually([&] { return redis.calls("get") >= count / 10 * tenths; }));
  await_restored(nearside);
  CHECK(redis.calls("get") == count);
  CHECK(nearside.stat("entries") > count * 8 / 10);
  CHECK(nearside.connect().number("CACHE.SNAPSHOT") > count * 8 / 10);
  nearside.check_peak_memory(128);
}

TEST_CASE_METHOD(
    StoredData,
    "a snapshot of large values is saved, served and restored within the memory limit") {
  constexpr int count = 50;
  redis(fmt::format("DEBUG POPULATE {} key 1000000", count));
  const std::string last = redis("GET key:49");
  {
    const Nearside first(redis.url(), saving("stale_if_error: 1h"));
    Conn client = first.connect();
    for (int i = 0; i < count; ++i) client(fmt::format("GET key:{}", i));
    CHECK(client("CACHE.SNAPSHOT") == integer(count));
    first.check_peak_memory(110);
  }
  redis.stop();
  const Nearside second(redis.url(), saving("stale_if_error: 1h"));
  std::vector<Conn> clients;
  for (int i = 0; i < 10; ++i)
    clients.emplace_back(second.address()).send({"GET key:49", "GET absent"});
  for (Conn& client : clients) {
    CHECK((client.read() == last));
    CHECK_THAT(client.read(), StartsWith("-ERR nearside"));
  }
  second.check_peak_memory(64);
  redis.start();
  REQUIRE(eventually([&] { return count_of(second.log(), "fetched 50 entries") == 1; }));
}

TEST_CASE_METHOD(StoredData,
                 "a frame of a snapshot that is too large for the memory limit is skipped") {
  const auto compression = GENERATE(config::Compression::none, config::Compression::lz4);
  const auto entry = [](const std::string& key, std::size_t size) {
    return codec::pack({"", 0, encode({"get", key}), bulk(std::string(size, 'v')), 0, 0});
  };
  std::string file;
  int frames = 0;
  for (const std::string& record :
       {codec::pack({1, unix_ms()}), entry("huge", 9 << 20), entry("small", 1), codec::pack({})})
    file += store::frame(
        codec::seal(fmt::format("snapshot 1 frame {}", frames++), record, compression, {}));
  directory.write("snapshot", file);
  const Nearside nearside(redis.url(), saving("persist: true"));
  await_restored(nearside);
  CHECK_THAT(nearside.log(), Contains("1 of its frames are too large for limits.memory"));
  CHECK(nearside.stat("entries") == 1);
}

}  // namespace nearside::test
