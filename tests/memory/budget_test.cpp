// The process stays inside its limit whatever its clients do, and those that behave get no error.
#include <future>

#include <fmt/format.h>

#include "support/pod.hpp"

namespace nearside::test {
namespace {

struct Full {
  Full() {
    allow_many_files();
    redis("CONFIG SET maxclients 10000");
    pod.fill_cache(redis);
  }

  std::deque<Conn> connect(std::size_t count) const { return connect_many(pod, count); }

  Redis redis;
  Pod pod{redis.url(), {"upstream.timeout=1m", "limits.stall_timeout=1m"}};
  Conn client = pod.connect();
};

}  // namespace

TEST_CASE_METHOD(Full,
                 "clients that do not read their large replies are held back, and lose none") {
  const auto [count, size] =
      GENERATE(table<std::size_t, std::size_t>({{4, 1'000'000}, {40, 1'000'000}, {4, 10'000'000}}));
  const std::string value(size, 'v');
  Strings reads;
  for (std::size_t i = 0; i < 100; ++i) reads.push_back(fmt::format("GET big:{}", i % 10));
  for (std::size_t i = 0; i < 10; ++i)
    redis.direct().call({"SET", fmt::format("big:{}", i), value});

  std::deque<Conn> clients = connect(count);
  for (Conn& each : clients) each.send(reads);
  for (Conn& each : clients) REQUIRE(eventually([&] { return each.has_input(); }));
  CHECK(client.pipeline({"SET k v", "GET k"}) == Strings{ok, bulk("v")});
  const std::string expected = bulk(value);
  for (std::size_t i = 0; i < 100'000'000 / size; ++i) REQUIRE((clients.back().read() == expected));
  CHECK(pod.stat("clients_dropped") == 0);
}

TEST_CASE_METHOD(Full, "thousands of clients that do not read modest replies are survived") {
  redis("SETRANGE k 30000 v");
  std::deque<Conn> clients = connect(2000);
  for (Conn& each : clients) each.send(Strings(100, "GET k"));
  for (Conn& each : clients) REQUIRE(eventually([&] { return each.has_input(); }));
  CHECK(client("SET other v") == ok);
}

TEST_CASE_METHOD(Full, "many clients may write and read large values at once") {
  benchmark(
      pod,
      GENERATE("-c 200 -n 400 -d 1000000 -t set,get", "-c 2000 -n 2000 -d 300000 -t set,get",
               "-c 200 -n 400 -d 1000000 -t lpush,lpop", "-c 40 -n 40 -d 10000000 -t set,get"));
  CHECK(pod.stat("clients_dropped") == 0);
}

TEST_CASE_METHOD(Full, "a value may be larger than the limit") {
  std::string value(200 << 20, 'v');
  for (std::size_t i = 0; i < value.size(); i += 4099) value[i] = static_cast<char>(i);
  CHECK(client.call({"SET", "k", value, "EX", "100"}) == ok);
  CHECK(redis.direct().number("TTL k") > 0);
  value = bulk(value);
  CHECK((client("GET k") == value));
  CHECK((client("GETDEL k") == value));
  CHECK(client("GET k") == nil);
}

TEST_CASE_METHOD(Full, "a large hit is not copied for each reader, and outlives its entry") {
  const std::string value(1'000'000, 'v');
  redis.direct().call({"SET", "k", value});
  warm(client, "GET k");
  const long long hits = pod.stat("hits");
  std::deque<Conn> clients = connect(300);
  for (Conn& each : clients) each.send({"GET k"});
  REQUIRE(eventually([&] { return pod.stat("hits") == hits + 300; }));
  CHECK(pod.stat("memory_waits") == 0);
  CHECK(client("SET k other") == ok);

  for (Conn& each : clients) REQUIRE((each.read() == bulk(value)));
}

TEST_CASE_METHOD(Full, "a pipeline that is written before it is read takes room from the cache") {
  const std::string word(1000, 'w');
  CHECK(client.write(repeat(encode({"ECHO", word}), 40'000)));
  CHECK(std::ranges::count(client.read(40'000), bulk(word)) == 40'000);
  CHECK(pod.stat("evictions") > 0);
  CHECK(pod.stat("clients_dropped") == 0);
}

TEST_CASE("when the cache has given all, the client that holds most is closed") {
  Redis redis;
  const Pod pod(redis.url());
  pod.fill_cache(redis);
  Conn modest = pod.connect();
  redis.direct().call({"SET", "k", std::string(100'000, 'v')});
  modest.send({"GET k"});
  run_greedy_client(pod);
  CHECK_THAT(pod.log(), Contains("memory is short (limits.memory)"));
  CHECK(pod.stat("clients_dropped") == 1);
  CHECK(modest.read().size() > 100'000);
  CHECK(eventually([&] { return pod.stat("max_memory_bytes") == 64 << 20; }));
}

TEST_CASE_METHOD(Full, "requests that are begun and left do not keep others out") {
  std::deque<Conn> clients = connect(200);
  for (Conn& each : clients) each.write("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$900000\r\nsome");
  CHECK(client.call({"SET", "k", std::string(900'000, 'v')}) == ok);
  CHECK(pod.stat("clients_dropped") == 0);
}

TEST_CASE("a value that a codec needs whole is refused before it is read, if it cannot fit") {
  Redis redis;
  const Pod pod(redis.url(), {"rules=[{prefix: 'z:', compress: lz4}]"});
  Conn client = pod.connect();
  const std::string value(10 << 20, 'v');
  std::deque<std::future<bool>> writers;
  for (int i = 0; i < 16; ++i) {
    writers.push_back(std::async([&, conn = pod.connect(), key = fmt::format("z:{}", i)]() mutable {
      return conn.call({"SET", key, value}) == ok && conn.call({"GET", key}) == bulk(value);
    }));
  }
  for (auto& writer : writers) CHECK(writer.get());

  client.write("*3\r\n$3\r\nSET\r\n$3\r\nz:0\r\n$62914560\r\n");
  CHECK_THAT(client.read(), StartsWith("-ERR nearside: this request must be held whole") &&
                                Contains("limits.memory"));
  client.write(repeat(value, 6) + "\r\n");
  CHECK(client("PING") == pong);

  redis("SETRANGE z:plain 62914560 v");
  CHECK_THAT(client("GET z:plain"), StartsWith("-ERR nearside: this reply must be held whole"));
  CHECK((client("GET z:0") == bulk(value)));
}

TEST_CASE("a large stale reply is not copied for each reader") {
  Redis redis;
  const Pod pod(redis.url(), {rule("stale_if_error: 1h"), "limits.stall_timeout=1m"});
  const std::string value(1'000'000, 'v');
  redis.direct().call({"SET", "k", value});
  std::deque<Conn> clients;
  while (clients.size() < 300) clients.push_back(pod.connect());
  warm(clients[0], "GET k");
  redis.stop();
  REQUIRE(eventually([&] { return clients[0]("GET k"), pod.stat("stale_replies") > 0; }));
  for (Conn& each : clients) each.send({"GET k"});
  for (Conn& each : clients) REQUIRE((each.read() == bulk(value)));
}

TEST_CASE_METHOD(Full, "commands with very many keys stay inside the limit") {
  Strings command{GENERATE("MGET", "DEL")};
  for (int i = 0; i < 40'000; ++i) command.push_back(std::to_string(i));
  const std::string request = encode(command);
  std::deque<std::future<std::string>> replies;
  for (int i = 0; i < 16; ++i)
    replies.push_back(std::async(
        [&, conn = pod.connect()]() mutable { return conn.write(request), conn.read(); }));
  const std::string expected = redis.direct().call(command);
  for (auto& reply : replies) CHECK((reply.get() == expected));
}

TEST_CASE("settings that cannot fit the limit are named at start") {
  const Redis redis;
  const Pod pod(redis.url(),
                {"cache.max_memory=100GiB", "cache.max_entry_size=64MiB", "limits.clients=50000"});
  for (const std::string name : {"cache.max_memory", "cache.max_entry_size", "limits.clients"})
    CHECK_THAT(pod.log(), Contains(name + " is "));
  CHECK_THAT(pod.log(), Contains("of 128 MiB leaves room for about"));
  CHECK(pod.stat("memory_limit_bytes") == 128 << 20);
  CHECK(eventually([&] { return pod.stat("max_memory_bytes") < 100 << 20; }));
  CHECK_THAT(Pod(redis.url()).log(), !Contains("leaves room"));
}

}  // namespace nearside::test
