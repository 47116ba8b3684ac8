#include <absl/strings/escaping.h>

#include "nearside/resp/reader.hpp"
#include "simulator/line.hpp"
#include "support/certificates.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

// An HTTP server that the test itself answers for, one call at a time.
struct Source {
  std::string rule_with(const std::string& more = "",
                        const std::string& options = "timeout: 20s") const {
    return fmt::format(
        "rules=[{{prefix: 'u', loader: {{url: 'http://{}/load/{{key}}?s=s3cret', {}}}, {}}}]",
        door.address().to_string(), options, more);
  }

  bool is_called() const {
    sim::sleep_for(10ms);
    return door.is_called();
  }

  Conn accept() { return Conn(Wire::over(door.accept(sim::now() + 30s))); }

  // Gives the path that was asked for.
  static std::string respond(Conn call, int status, const std::string& body = "") {
    call.write(fmt::format("HTTP/1.1 {} X\r\nLocation: /other\r\nContent-Length: {}\r\n\r\n{}",
                           status, body.size(), body));
    const std::string request = call.read_to_end();
    return request.substr(4, request.find('?') - 4);
  }

  std::string respond(int status, const std::string& body = "") {
    return respond(accept(), status, body);
  }

  sim::Door door{"source"};
};

}  // namespace

TEST_CASE_METHOD(Source, "a loader's body is decoded by its Content-Encoding", "[simulated]") {
  Stack stack({rule_with("ttl: 100s", "timeout: 20s, max_size: 1KiB")});
  int number = 0;
  const auto load = [&](const std::string& encoding, const std::string& body) {
    stack.client.send({fmt::format("GET u{}", ++number)});
    Conn call = accept();
    call.write(fmt::format("HTTP/1.1 200 X\r\nContent-Encoding: {}\r\nContent-Length: {}\r\n\r\n{}",
                           encoding, body.size(), body));
    CHECK_THAT(call.read_to_end(), Contains("Accept-Encoding: gzip"));
    return stack.client.read();
  };
  // What gzip, zlib and zstd make of "hello", and gzip of 2,000 times "a".
  const std::string gzip =
      absl::HexStringToBytes("1f8b0800000000000203cb48cdc9c9070086a6103605000000");
  const std::string large = absl::HexStringToBytes(
      "1f8b08000000000002034b4c1c05a360148c8251300a46c1500700393e13a8d0070000");
  CHECK(load("gzip", gzip) == bulk("hello"));
  CHECK(load("identity, GZIP", gzip) == bulk("hello"));
  CHECK(load("deflate", absl::HexStringToBytes("789ccb48cdc9c90700062c0215")) == bulk("hello"));
  CHECK(load("zstd", absl::HexStringToBytes("28b52ffd200529000068656c6c6f")) == bulk("hello"));
  CHECK_THAT(load("br", "x"), StartsWith("-ERR") && Contains("br"));
  CHECK_THAT(load("gzip", gzip.substr(0, 15)), StartsWith("-ERR"));
  CHECK_THAT(load("gzip", large), StartsWith("-ERR"));
  CHECK(stack.redis("EXISTS u5 u6 u7") == integer(0));
}

TEST_CASE_METHOD(Source, "a GET that misses calls the loader once for the fleet", "[simulated]") {
  Deployment redis(ON_ALL_TOPOLOGIES);
  const Nearside first(redis.url(), {rule_with("ttl: 100s, bloom: true")});
  const Nearside second(redis.url(), {rule_with("ttl: 100s, bloom: true")});
  REQUIRE(eventually([&] { return first.stat("bloom_ready") + second.stat("bloom_ready") == 2; }));
  std::list<Conn> readers;
  for (int i = 0; i < 20; ++i)
    readers.emplace_back((i % 2 == 0 ? first : second).connect()).send({"GET u1"});
  REQUIRE(eventually([&] { return first.stat("lease_waits") + second.stat("lease_waits") == 19; }));
  CHECK(respond(200, "one") == "/load/u1");
  for (Conn& reader : readers) CHECK(reader.read() == bulk("one"));
  CHECK(resp::integer_of(redis("TTL u1")) > 90);

  Conn client = second.connect();
  client.pipeline({"HSET uh f v", "HELLO 3"});
  client.send({"MGET u1 u2 other uh u404"});
  for (int i = 0; i < 2; ++i) {
    Conn call = accept();
    REQUIRE(eventually([&] { return call.has_input(); }));
    const bool is_known = count_of(call.peek(), "/u2?") == 1;
    respond(std::move(call), is_known ? 200 : 404, "two");
  }
  CHECK(client.read() == array({bulk("one"), bulk("two"), "_\r\n", "_\r\n", "_\r\n"}));
  CHECK(warm(client, "GET u404") == "_\r\n");
  CHECK(first.connect()("GET u404") == nil);
  CHECK_FALSE(is_called());

  client.send({"DEL u404", "GET u404"});
  respond(200, "");
  CHECK(client.read(2) == Strings{integer(0), bulk("")});
}

TEST_CASE_METHOD(Source, "a key stays one step of the loader's path", "[simulated]") {
  Stack stack({rule_with()});
  const std::string key("u/../@evil:1/?a#b%2f \r\n\0\xff", 25);
  stack.client.write(encode({"GET", key}));
  CHECK(respond(200, "v") == "/load/u%2F..%2F%40evil%3A1%2F%3Fa%23b%252f%20%0D%0A%00%FF");
  CHECK(stack.client.read() == bulk("v"));
  CHECK_THAT(stack.client("GET u" + std::string(3000, 'u')), Contains("longer than 2048"));

  std::string everywhere = rule_with();
  Stack all({everywhere.replace(everywhere.find("'u'"), 3, "''")});
  CHECK_THAT(all.client("GET .."), Contains("cannot be part of a path"));
  CHECK_FALSE(is_called());
}

TEST_CASE_METHOD(Source, "a loader that fails is named, and its waiters share the error",
                 "[simulated]") {
  Stack stack({rule_with("", "timeout: 1s, max_size: 1KiB")});
  Conn waiter = stack.nearside.connect();
  stack.client.send({"GET u1"});
  Conn call = accept();
  waiter.send({"GET u1"});
  REQUIRE(eventually([&] { return stack.nearside.stat("lease_waits") == 1; }));
  respond(std::move(call), 500);
  for (Conn* reader : {&stack.client, &waiter})
    CHECK_THAT(reader->read(),
               StartsWith("-ERR nearside: loader http://127.0.0.1") && Contains("status 500"));

  stack.client.send({"GET u1", "GET u1", "GET u1"});
  respond(302);
  CHECK_THAT(stack.client.read(), Contains("status 302"));
  respond(200, std::string(1025, 'v'));
  CHECK_THAT(stack.client.read(), Contains("larger than 1KiB"));
  const Conn silent = accept();
  CHECK_THAT(stack.client.read(), Contains("no response in 1s"));
  CHECK_FALSE(is_called());
  CHECK(stack.redis("EXISTS u1") == integer(0));
  CHECK_THAT(stack.nearside.log() + stack.client("CACHE.CONFIG GET rules"), !Contains("s3cret"));
}

TEST_CASE_METHOD(Source, "a loader's failure gives the last value if the rule allows",
                 "[simulated]") {
  Stack stack({rule_with("ttl: 100ms, stale_if_error: 1h")});
  const auto read = [&](int status) {
    REQUIRE(eventually([&] { return stack.redis("EXISTS u1") == integer(0); }));
    stack.client.send({"GET u1"});
    respond(status, "one\ntwo");
    return stack.client.read();
  };
  CHECK(read(200) == bulk("one\ntwo"));
  CHECK(read(503) == bulk("one\ntwo"));
  for (const char* line : {"CACHE.INVALIDATE PREFIX u", "SET u1 newer PX 1", "GETDEL u1"}) {
    read(200);
    stack.client(line);
    CHECK_THAT(read(503), Contains("status 503"));
  }
}

TEST_CASE_METHOD(Source, "a loader refreshes in the background, and a failure leaves the old value",
                 "[simulated]") {
  Stack stack({rule_with("ttl: 30s, refresh_ahead: 0.99")});
  stack.client.send({"GET u1"});
  respond(200, "old");
  CHECK(stack.client.read() == bulk("old"));
  for (const int status : {500, 200}) {
    REQUIRE(eventually([&] { return stack.client("GET u1") == bulk("old") && is_called(); }));
    CHECK(stack.client.pipeline(Strings(20, "GET u1")) == Strings(20, bulk("old")));
    respond(status, "new");
  }
  CHECK(eventually([&] { return stack.redis("GET u1") == bulk("new"); }));
}

TEST_CASE_METHOD(Source, "loads are bounded, and only for callers whom Redis would serve",
                 "[simulated]") {
  Stack stack({rule_with("", "timeout: 20s, concurrency: 2")});
  stack.redis("ACL SETUSER other on >pw +@all ~other:* ~nearside:*");
  stack.redis("ACL SETUSER reader on >pw +@read ~*");
  for (const char* login : {"AUTH other pw", "AUTH reader pw"})
    CHECK_THAT(stack.nearside.connect().pipeline({login, "GET u1"})[1], StartsWith("-NOPERM"));
  CHECK(stack.client.pipeline({"MULTI", "GET u1", "EXEC"})[2] == array({nil}));
  CHECK_FALSE(is_called());

  std::list<Conn> readers;
  for (int i = 0; i < 5; ++i)
    readers.emplace_back(stack.nearside.connect()).send({fmt::format("GET u{}", i)});
  REQUIRE(eventually([&] { return stack.nearside.stat("loads") == 5; }));
  Conn first = accept();
  Conn second = accept();
  CHECK_FALSE(is_called());
  stack.client("DEL u0 u1 u2 u3 u4");
  respond(std::move(first), 200, "v");
  respond(std::move(second), 200, "v");
  for (int i = 0; i < 3; ++i) respond(200, "v");
  for (Conn& reader : readers) CHECK(reader.read() == bulk("v"));
  CHECK(stack.redis("DBSIZE") == integer(0));
}

TEST_CASE("a loader can be HTTPS") {
  const Certificates files;
  const std::string port = std::to_string(free_port());
  Process server({"openssl", "s_server", "-www", "-accept", "127.0.0.1:" + port, "-cert",
                  files.path("leaf.crt"), "-key", files.path("leaf.key")});
  REQUIRE(eventually([&] { return count_of(server.output(), "ACCEPT") > 0; }));
  const auto read = [&](const std::string& ca) {
    Stack stack({rule(
        fmt::format("loader: {{url: 'https://localhost:{}/{{key}}', timeout: 20s, ca_file: {}}}",
                    port, files.path(ca)))});
    return stack.client("GET k");
  };
  CHECK_THAT(read("ca.crt"), Contains("<HTML>"));
  CHECK_THAT(read("other.crt"), Contains("certificate verify failed"));
}

}  // namespace nearside::test
