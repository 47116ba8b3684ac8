#include <sys/socket.h>

#include "nearside/proxy/proxy.hpp"
#include "support/allocations.hpp"
#include "support/relay.hpp"
#include "support/topologies.hpp"

namespace nearside::test {

TEST_CASE("hits do not allocate") {
  Redis redis;
  redis("MSET a 1 b 2");
  redis("HSET h f v");
  redis.direct().call({"SET", "large", std::string(20'000, 'v')});
  config::Settings settings;
  settings.upstream.url.addresses = {loopback(redis.port())};
  net::Loop loop;
  core::Proxy proxy(loop, settings);
  std::array<int, 2> ends{};
  REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends.data()) == 0);
  const net::Descriptor client(ends[0]);
  proxy.clients().accept(net::adopt(loop, net::Descriptor(ends[1])), nullptr);

  std::string requests;
  std::string expected;
  const Strings lines{"GET a", "GET none", "HGETALL h", "MGET a b", "GET b", "GET large"};
  for (const std::string& line : lines) {
    requests += encode(words(line));
    expected += redis(line);
  }
  std::string replies(expected.size(), '\0');
  const auto allocations_of_a_batch = [&] {
    const std::size_t before = allocations();
    send(client.get(), requests.data(), requests.size(), 0);
    for (std::size_t got = 0; got < replies.size();) {
      loop.run_once();
      got += static_cast<std::size_t>(
          std::max<ssize_t>(0, recv(client.get(), &replies[got], replies.size() - got, 0)));
    }
    return allocations() - before;
  };

  CHECK(allocations_of_a_batch() > 0);  // misses do
  allocations_of_a_batch();
  const std::uint64_t hits = proxy.reads().counts().total().hits;
  // A heartbeat or a look at the cgroup can fall in a batch, but not in most.
  int clean = 0;
  for (int batch = 0; batch < 1000; ++batch) clean += allocations_of_a_batch() == 0 ? 1 : 0;
  CHECK(clean > 950);
  CHECK(proxy.reads().counts().total().hits - hits == 7000);
  CHECK(replies == expected);
}

TEST_CASE("a GET that would hit still heeds all of its connection's state", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url());
  Conn client = nearside.connect();
  client("SET k v");
  warm(client, "GET k");
  const std::string get = encode({"GET", "k"});

  for (std::size_t cut = 1; cut < get.size(); ++cut) {
    client.write(get + get.substr(0, cut));
    CHECK(client.read() == bulk("v"));
    client.write(get.substr(cut) + encode({"ECHO", "a longer command than that"}));
    CHECK(client.read(2) == Strings{bulk("v"), bulk("a longer command than that")});
  }
  CHECK(client("MULTI") == ok);
  CHECK(client("GET k") == queued);
  CHECK(client("DISCARD") == ok);
  client.send({"CLIENT REPLY SKIP", "GET k", "PING"});
  CHECK(client.read() == pong);
  CHECK(client("WATCH k") == ok);
  const long long hits = nearside.stat("hits");
  CHECK(client("GET k") == bulk("v"));
  CHECK(nearside.stat("hits") == hits);
  client("SUBSCRIBE news");
  CHECK_THAT(client("GET k"), StartsWith("-ERR Can't execute 'get'"));

  Conn sloppy = nearside.connect();
  CHECK((sloppy.write("*2\r\n$3\r\nGET\r\n$01\r\nk\r\n"), sloppy.read()) ==
        "-ERR Protocol error: invalid bulk length\r\n");
}

TEST_CASE("a value of cache.max_entry_size hits, whole and in order, however slowly it is read") {
  Stack stack;
  std::string value(1 << 20, 'v');
  for (std::size_t i = 0; i < value.size(); i += 997) value[i] = static_cast<char>(i % 251);
  stack.client.call({"SET", "k", value});
  warm(stack.client, "GET k");
  const long long hits = stack.nearside.stat("hits");
  for (int sent = 1; sent <= 20; ++sent) {
    stack.client.send({"GET k"});
    REQUIRE(eventually([&] { return stack.nearside.stat("hits") == hits + sent; }));
  }
  CHECK((stack.client.read(20) == Strings(20, bulk(value))));
}

TEST_CASE("a hand-off waits for the other shards in use, but not for a frozen one", "[simulated]") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url(), {"cache.max_staleness=1m"});
  Conn reader = nearside.connect();
  Conn locker = nearside.connect();
  const std::string& lock = shard_keys[0];
  const std::string get = "GET " + shard_keys[1];
  locker("SET " + shard_keys[1] + " old");
  CHECK(locker("SET " + lock + " 1 NX") == ok);
  CHECK(nearside.stat("hand_offs_held") == 0);
  locker("DEL " + lock);
  warm(reader, get);

  cluster[0].process().freeze();
  cluster[1].process().freeze();
  locker.send({"SET " + lock + " 1 NX"});
  REQUIRE(eventually([&] { return nearside.stat("keys_in_flight") == 1; }));
  CHECK(reader(get) == bulk("old"));
  cluster[0].process().thaw();
  CHECK(locker.read() == ok);
  CHECK(nearside.stat("hand_offs_held") == 1);

  // The frozen shard has not vouched for its entry since the lock was taken.
  const long long waits = nearside.stat("barrier_waits");
  reader.send({get});
  CHECK(eventually([&] { return nearside.stat("barrier_waits") == waits + 1; }));
  CHECK_FALSE(reader.has_input());
  cluster[1].process().thaw();
  CHECK(reader.read() == bulk("old"));
}

}  // namespace nearside::test
