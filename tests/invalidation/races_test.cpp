#include <cstring>
#include <random>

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

// It finishes the invalidation that it has begun.
class Invalidator {
 public:
  explicit Invalidator(Conn conn) : conn_(std::move(conn)) {}

  void stop() {
    is_stopping_ = true;
    actor_.join();
  }

 private:
  Conn conn_;
  bool is_stopping_ = false;
  sim::Actor actor_{[this] {
    while (!is_stopping_ && conn_("CACHE.INVALIDATE TAG t") != closed) {
    }
  }};
};

}  // namespace

TEST_CASE("a tagged write that races an invalidation is gone or still indexed", "[simulated]") {
  shake_network();
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside writer(redis.url());
  const Nearside other(redis.url());
  Conn client = writer.connect();
  for (int round = 0; round < 100; ++round) {
    Invalidator first(other.connect());
    Invalidator second(writer.connect());
    for (int i = 0; i < 2; ++i) REQUIRE(client.pipeline(tagged_writes(round)) == Strings(keys, ok));
    first.stop();
    second.stop();
    check_all_are_indexed(client);
  }
}

TEST_CASE("an invalidation that overlaps another returns only when all is gone", "[simulated]") {
  shake_network();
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

TEST_CASE("a sidecar killed at any step leaves no tagged value outside its index", "[simulated]") {
  shake_network();
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside survivor(redis.url());
  Conn checker = survivor.connect();
  for (Redis* primary : redis.primaries()) (*primary)("ACL SETUSER victim on >pw +@all ~* &*");
  const std::string url = redis.url().replace(0, std::strlen("redis://"), "redis://victim:pw@");
  std::mt19937 random(5);
  for (int round = 0; round < 30; ++round) {
    Nearside victim(url);
    Conn client = victim.connect();
    client.pipeline(tagged_writes(round));
    Invalidator own(victim.connect());
    Invalidator other(survivor.connect());
    for (int i = 0; i < 5; ++i) client.send(tagged_writes(round));
    client.read(random() % (2 * keys));
    victim.kill();
    own.stop();
    other.stop();
    // What it had sent may still be in Redis's input.
    for (Redis* primary : redis.primaries()) {
      REQUIRE(eventually(
          [&] { return count_of(primary->direct().text("CLIENT LIST"), " user=victim ") == 0; }));
    }
    check_all_are_indexed(checker);
  }
}

TEST_CASE("on a Cluster, a write that an invalidation overtakes between its steps starts again",
          "[simulated]") {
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

TEST_CASE("on a Cluster, a long pause does not use up a command's attempts", "[simulated]") {
  Cluster cluster(false, {"--cluster-node-timeout", "60000"});
  const Nearside nearside(cluster[0].url(), {"upstream.timeout=1s", "upstream.patience=1m"});
  Conn client = nearside.connect();
  client("MSET b old c old");
  const auto [line, reply] =
      GENERATE(table<std::string, std::string>({{"CACHE.SET b v TAG t", ok},
                                                {"CACHE.INVALIDATE KEY b", integer(1)},
                                                {"DEL b", integer(1)}}));
  CAPTURE(line);

  // It is redirected from the first node to the second, which is frozen and then sends it on.
  nearside.process().freeze();
  cluster.move_slot("b", 0, 1);
  cluster.begin_move("b", 1, 2);
  cluster.move_key("b", 1, 2);
  cluster[1].process().freeze();
  client.send({line});
  nearside.process().thaw();
  sim::sleep_for(3s);
  cluster[1].process().thaw();
  cluster.finish_move("b", 1, 2);
  CHECK(client.read() == reply);
}

TEST_CASE("on a Cluster, a tagged write whose claim ran out in a pause starts again",
          "[simulated]") {
  Cluster cluster(false, {"--cluster-node-timeout", "60000"});
  const Nearside nearside(cluster[0].url(), {"upstream.timeout=1s", "upstream.patience=1m"});
  const std::size_t of_index = cluster.owner_of(invalidation::tag_index("t"));
  cluster[of_index]("CLIENT PAUSE 6000 WRITE");
  CHECK(nearside.connect()("CACHE.SET " + shard_keys[(of_index + 1) % 3] + " v TAG t") == ok);
}

}  // namespace nearside::test
