// Bad input, slow peers and exhausted resources.
#include <thread>

#include "support/servers.hpp"

namespace nearside::test {

TEST_CASE_METHOD(Stack, "a client that half-closes still gets its replies") {
  redis("RPUSH q job");
  client.write("SELECT 0\r\n" + repeat("INCR n\r\nNOSUCH\r\n", 200) +
               "BLPOP q 0\r\nGET n\r\nGET unfinished");
  client.half_close();
  CHECK(client.read(401)[399] == integer(200));
  CHECK(client.read(3) == Strings{array({bulk("q"), bulk("job")}), bulk("200"), closed});
}

TEST_CASE_METHOD(Stack, "a pinned client or a tunnel that half-closes loses no command") {
  client(GENERATE("WATCH w", "REPLCONF capa eof"));
  client.write("NOSUCH\r\n" + repeat("INCR n\r\n", 100));
  client.half_close();
  CHECK_THAT(client.read_to_end(), EndsWith(integer(100)));
}

TEST_CASE("replies larger than the backlog reach a client that reads them") {
  Stack stack({"limits.reply_backlog=1MiB"});
  const std::string huge(6 << 20, 'v');
  const std::string large(200 << 10, 'v');
  stack.redis.direct().call({"MSET", "huge", huge, "large", large});
  CHECK((stack.client.pipeline({"GET huge", "PING"}) == Strings{bulk(huge), pong}));
  CHECK((stack.nearside.connect().pipeline(Strings(64, "GET large")) == Strings(64, bulk(large))));
}

TEST_CASE_METHOD(Stack, "a client that closes without reading has all its commands run") {
  client.write("SELECT 1\r\nSELECT 0\r\n" + repeat("INCR n\r\n", 3000));
  client.close();
  CHECK(eventually([&] { return redis("GET n") == bulk("3000"); }));
}

TEST_CASE_METHOD(Stack, "a request may arrive a byte at a time") {
  for (const char c : encode({"SET", "k", "v"}) + "GET k\r\n") client.write(std::string(1, c));
  CHECK(client.read(2) == Strings{ok, bulk("v")});
}

TEST_CASE_METHOD(Stack, "large binary values pass both ways in order") {
  std::string value(5 << 20, '\0');
  for (std::size_t i = 0; i < value.size(); ++i) value[i] = static_cast<char>(i * 7 % 251);
  const std::string key("k\0\r\n", 4);
  client.write(encode({"SET", key, "small"}) + encode({"GET", key}) + encode({"SET", key, value}) +
               encode({"GET", key}));
  CHECK((client.read(4) == Strings{ok, bulk("small"), ok, bulk(value)}));
}

TEST_CASE_METHOD(Stack, "an HTTP request runs nothing") {
  const std::string request = GENERATE("POST / HTTP/1.1\r\n", "GET / HTTP/1.1\r\nHost: x\r\n",
                                       "DEL /k HTTP/1.0\r\n", "\r\nPOST\r\n", "Host: x\r\n");
  redis("SET /k v");
  client.write(request + "\r\nSET hacked 1\r\n");
  CHECK(client.read() == closed);
  CHECK(redis("KEYS *") == array({bulk("/k")}));
}

TEST_CASE("a request over Redis's own limit disturbs nobody else") {
  Stack stack({}, {"--proto-max-bulk-len", "1mb"});
  Conn other = stack.nearside.connect();
  warm(other, "GET cached");
  stack.client.write(encode({"SET", "k", std::string((1 << 20) + 1, 'v')}));
  CHECK_THAT(stack.client.read(), StartsWith("-ERR"));
  CHECK(other("PING") == pong);
  CHECK(stack.nearside.stat("entries") == 1);
}

TEST_CASE_METHOD(Stack, "lengths that are only claimed cost no memory") {
  std::vector<Conn> liars;
  for (int i = 0; i < 100; ++i) {
    liars.push_back(nearside.connect());
    liars.back().write("PING\r\n*2000000000\r\n$500000000\r\nx");
    CHECK(liars.back().read() == pong);
  }
  nearside.check_peak_memory(30);
}

TEST_CASE("a huge pipeline that is sent before anything is read does not deadlock") {
  // The replies are ten times the backlog, and more than the sockets hold.
  Stack stack({"limits.reply_backlog=8MiB", "limits.stall_timeout=1m"});
  const std::string value(200, 'v');
  stack.redis("SET k " + value);
  REQUIRE(stack.client.write(repeat(encode({"GET", "k"}), 400'000)));
  stack.client.half_close();
  CHECK((stack.client.read_to_end() == repeat(bulk(value), 400'000)));
  stack.nearside.check_peak_memory(70);
}

TEST_CASE("large replies are asked for no faster than they are read") {
  Stack stack({"limits.reply_backlog=16MiB", "limits.stall_timeout=1m", rule("cache: false")});
  const std::string value(256 << 10, 'v');
  stack.redis.direct().call({"SET", "k", value});
  stack.client.send(Strings(1000, "GET k"));
  REQUIRE(eventually([&] { return stack.redis.calls("get") >= 64; }));
  for (int i = 0; i < 1000; ++i) REQUIRE((stack.client.read() == bulk(value)));
  stack.nearside.check_peak_memory(100);
}

TEST_CASE("a client that stops reading is closed alone", "[simulated]") {
  Stack stack({"limits.reply_backlog=1MiB", "limits.stall_timeout=200ms"});
  const std::string value(20'000, 'v');
  Conn other = stack.nearside.connect();
  other.call({"SET", "k", value});
  SECTION("with replies") {
    stack.client.send(Strings(5000, "GET k"));
  }
  SECTION("with messages") {
    stack.client("SUBSCRIBE c");
    REQUIRE(eventually([&] { return other.call({"PUBLISH", "c", value}) == integer(0); }));
  }
  CHECK(eventually([&] { return stack.nearside.stat("clients_dropped") == 1; }));
  CHECK(stack.client.read_to_end().size() < 50 << 20);
  CHECK((other("GET k") == bulk(value)));
  stack.nearside.check_peak_memory(30);
}

TEST_CASE("a paused Redis pushes back and memory stays capped") {
  Stack stack({"upstream.timeout=1m"});
  constexpr std::size_t writes = 1'000'000;
  stack.redis("CLIENT PAUSE 60000 WRITE");
  std::jthread writer([&] {
    const std::string chunk = repeat(encode({"SET", "k", std::string(100, 'v')}), 1000);
    for (std::size_t i = 0; i < writes / 1000; ++i) stack.client.write(chunk);
    stack.client.half_close();
  });
  REQUIRE(eventually([&] { return stack.redis.info("blocked_clients") == 1; }));
  CHECK(stack.nearside.connect()("CLIENT GETNAME") == nil);
  CHECK(stack.nearside.stat("commands") < 2000);
  stack.redis("CLIENT UNPAUSE");
  CHECK((stack.client.read_to_end() == repeat(ok, writes)));
  stack.nearside.check_peak_memory(30);
}

TEST_CASE("clients over the limit are refused") {
  Redis redis;
  const Nearside nearside(redis.url(), {"limits.clients=2"});
  Conn first = nearside.connect();
  Conn second = nearside.connect();
  CHECK(nearside.connect().read_to_end() == "-ERR max number of clients reached\r\n");
  CHECK(second("QUIT") == ok);
  CHECK(eventually([&] { return nearside.connect()("PING") == pong; }));
  first("QUIT");
}

TEST_CASE("running out of file descriptors is survived") {
  Redis redis;
  const Nearside nearside(redis.url(), {}, {"prlimit", "--nofile=40"});
  Conn client = nearside.connect();
  // UBSan needs descriptors of its own the first time it meets each type.
  client.pipeline({"GET k", "NOSUCH", "SELECT 1", "PING", "SELECT 0", "MULTI", "RESET"});
  {
    std::vector<Conn> crowd;
    crowd.reserve(60);
    for (int i = 0; i < 60; ++i) crowd.push_back(nearside.connect());
    CHECK(crowd.back().read() == "-ERR max number of clients reached\r\n");
    CHECK(client("GET k") == nil);
    CHECK_THAT(client("BLPOP q 1"), Contains("too many open files"));
  }
  CHECK(eventually([&] { return nearside.connect()("BLPOP q 0.01") == "*-1\r\n"; }));
}

}  // namespace nearside::test
