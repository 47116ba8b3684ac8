#include <atomic>
#include <csignal>
#include <cstring>
#include <random>
#include <thread>

#include <fmt/format.h>

#include "nearside/invalidation/index_keys.hpp"
#include "nearside/resp/reader.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

constexpr int keys = 40;

Strings tagged_writes(int round) {
  Strings writes;
  for (int i = 0; i < keys; ++i) {
    writes.push_back(i % 2 == 0 ? fmt::format("CACHE.SET k{} {} TAG t", i, round)
                                : fmt::format("CACHE.SET k{} {} DEPENDS k{}", i, round, i - 1));
  }
  return writes;
}

// A dependent is written after its parent, whose invalidation may have come in between.
std::string invalidate_parents() {
  std::string line = "CACHE.INVALIDATE KEY";
  for (int i = 0; i < keys; i += 2) line += fmt::format(" k{}", i);
  return line;
}

void check_all_are_indexed(Conn& client) {
  REQUIRE(resp::integer_of(client("CACHE.INVALIDATE TAG t")));
  REQUIRE(client("KEYS k*[02468]") == array({}));
  REQUIRE(resp::integer_of(client(invalidate_parents())));
  REQUIRE(client("KEYS k*") == array({}));
}

class Invalidator {
 public:
  explicit Invalidator(Conn conn) : conn_(std::move(conn)) {}
  Invalidator(const Invalidator&) = delete;
  Invalidator& operator=(const Invalidator&) = delete;
  ~Invalidator() {
    is_stopping_ = true;
    thread_.join();
  }

 private:
  Conn conn_;
  std::atomic<bool> is_stopping_ = false;
  std::thread thread_{[this] {
    while (!is_stopping_ && conn_.write("CACHE.INVALIDATE TAG t\r\n") && conn_.read() != closed) {
    }
  }};
};

}  // namespace

TEST_CASE("a tagged write that races an invalidation is gone or still indexed") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside writer(redis.url());
  const Nearside other(redis.url());
  Conn client = writer.connect();
  for (int round = 0; round < (is_sanitized ? 25 : 100); ++round) {
    {
      const Invalidator first(other.connect());
      const Invalidator second(writer.connect());
      for (int i = 0; i < 2; ++i)
        REQUIRE(client.pipeline(tagged_writes(round)) == Strings(keys, ok));
    }
    check_all_are_indexed(client);
  }
}

TEST_CASE("an invalidation that overlaps another returns only when all is gone") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside first(redis.url());
  const Nearside second(redis.url());
  Conn early = first.connect();
  Conn late = second.connect();
  Strings ring;
  for (int i = 0; i < 12; ++i) {
    ring.push_back(fmt::format("CACHE.SET k{} v DEPENDS k{}", i, (i + 1) % 12));
    ring.push_back(fmt::format("CACHE.SET k{0}:leaf v DEPENDS k{0}", i));
  }
  for (int round = 0; round < 60; ++round) {
    early.pipeline(ring);
    warm(late, "GET k0:leaf");
    early.send({"CACHE.INVALIDATE KEY k0"});
    for (int i = 0; i < round; ++i) late("PING");
    CHECK(late.pipeline({fmt::format("CACHE.INVALIDATE KEY k{}", round % 12), "GET k0:leaf"})[1] ==
          nil);
    REQUIRE(late("KEYS k*") == array({}));
    early.read();
  }
}

TEST_CASE("a sidecar killed at any step leaves no tagged value outside its index") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside survivor(redis.url());
  Conn checker = survivor.connect();
  for (Redis* primary : redis.primaries()) (*primary)("ACL SETUSER victim on >pw +@all ~* &*");
  const std::string url = redis.url().replace(0, std::strlen("redis://"), "redis://victim:pw@");
  std::mt19937 random(5);
  for (int round = 0; round < 30; ++round) {
    Process victim({NEARSIDE_BINARY, "--admin=off", "--upstream", url, "--listen", "127.0.0.1:0"});
    Conn client(listening_address(victim));
    client.pipeline(tagged_writes(round));
    {
      const Invalidator own{Conn(listening_address(victim))};
      const Invalidator other(survivor.connect());
      for (int i = 0; i < 5; ++i) client.send(tagged_writes(round));
      client.read(random() % (2 * keys));
      victim.signal(SIGKILL);
      victim.wait();
    }
    // What it had sent may still be in Redis's input.
    for (Redis* primary : redis.primaries()) {
      REQUIRE(eventually(
          [&] { return count_of(primary->direct().text("CLIENT LIST"), " user=victim ") == 0; }));
    }
    check_all_are_indexed(checker);
  }
}

TEST_CASE("on a Cluster, a write that an invalidation overtakes between its steps starts again") {
  Cluster cluster;
  const Nearside writer(cluster[0].url());
  const Nearside other(cluster[0].url());
  const std::string index = invalidation::tag_index("t");
  Redis& of_index = cluster[cluster.owner_of(index)];
  const std::string& key = shard_keys[(cluster.owner_of(index) + 1) % 3];
  Redis& of_key = cluster[cluster.owner_of(key)];
  Conn client = writer.connect();
  client("CACHE.SET " + key + " old TAG t");

  // The writer is stopped once its claim is made and its addition to the index is in Redis's hands.
  of_index("CLIENT PAUSE 30000 WRITE");
  client.send({"CACHE.SET " + key + " new TAG t"});
  REQUIRE(eventually([&] { return of_index.info("blocked_clients") == 1; }));
  writer.process().freeze();
  of_index("CLIENT UNPAUSE");
  CHECK(other.connect()("CACHE.INVALIDATE TAG t") == integer(1));
  CHECK(of_index("EXISTS " + index) == integer(0));

  writer.process().thaw();
  CHECK(client.read() == ok);
  CHECK(of_key("GET " + key) == bulk("new"));
  CHECK(other.connect()("CACHE.INVALIDATE TAG t") == integer(1));
}

}  // namespace nearside::test
