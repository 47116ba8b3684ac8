// Requests and replies that pass in pieces are the same as those that are held whole.
#include <thread>

#include <fmt/format.h>

#include "simulator/line.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

// With this limit, nothing over 3.2 MiB can be held whole.
const std::string small = "limits.memory=32MiB";
const std::string huge(5 << 20, 'h');

Strings numbered(Strings command, int count, const std::string& second = "") {
  for (int i = 0; i < count; ++i) {
    command.push_back(std::to_string(i));
    command.push_back(second.empty() ? fmt::format("{:0200}", i) : second);
  }
  return command;
}

}  // namespace

TEST_CASE("large requests and replies give the same bytes as Redis does") {
  Stack stack({small});
  Redis twin;
  const auto both = [&](const std::vector<Strings>& commands) {
    std::string bytes;
    for (const Strings& command : commands) bytes += encode(command);
    INFO(bytes.substr(0, 60));
    twin.direct().write(bytes);
    // The limit has no room for a client that reads only when it has written all of this.
    const std::jthread writer([&] { stack.client.write(bytes); });
    for (std::size_t i = 0; i < commands.size(); ++i) {
      const std::string reply = stack.client.read();
      INFO(reply.substr(0, 200));
      REQUIRE((reply == twin.direct().read()));
    }
  };
  if (GENERATE(false, true)) {
    stack.client("HELLO 3");
    twin("HELLO 3");
  }
  both({{"SET", "s", huge}, {"SET", "s", huge, "NX"}, {"APPEND", "s", huge}, {"ECHO", huge}});
  both({numbered({"ZADD", "z"}, 20'000), numbered({"RPUSH", "l"}, 20'000),
        numbered({"XADD", "x", "1-1"}, 20'000), numbered({"MSET"}, 20'000)});
  both({{"EVAL", "return ARGV[1]", "1", "s", huge}, {"NOSUCH", huge}, {"GET", "s", huge}});

  // A client that has been slow takes a connection of its own, so each of these is a new one. With
  // a write beside it, a read cannot go again, and so must stream from the lane.
  const bool is_resp3 = twin("GET none") != nil;
  const std::vector<std::vector<Strings>> pipelines{
      {{"GET", "s"}},
      {{"MGET", "0", "s", "none"}},
      {{"LRANGE", "l", "0", "-1"}},
      {{"EVAL", "return {ok=redis.call('GET', 's')}", "0"}},
      {{"EVAL", "return {verbatim_string={format='txt', string=redis.call('GET', 's')}}", "0"}},
      {{"ZRANGE", "z", "0", "-1", "WITHSCORES"}},
      {{"ZRANGE", "z", "0", "-1"}},
      {{"XREAD", "STREAMS", "x", "0"}},
      {{"EVAL", "return {redis.call('GET', 's'), false, {1, {}}}", "0"}},
      {{"MULTI"},
       {"GET", "none"},
       {"ZRANGE", "z", "0", "-1", "WITHSCORES"},
       {"LPOP", "no", "2"},
       {"EXEC"}},
  };
  for (const bool has_write : {true, false}) {
    for (std::vector<Strings> pipeline : pipelines) {
      const Nearside fresh(stack.redis.url(), {small});
      stack.client = fresh.connect();
      if (is_resp3) stack.client("HELLO 3");
      pipeline.push_back(has_write ? Strings{"INCR", "n"} : Strings{"GET", "n"});
      both(pipeline);
    }
  }
}

TEST_CASE_METHOD(Stack, "what Nearside adds behind a large request on a lane stays behind it") {
  const std::string value(100'000, 'v');
  CHECK((client.call({"EVAL", "return ARGV[1]", "0", value}) == bulk(value)));
  client("SET k old");
  warm(client, "GET k");
  CHECK(client.call({"SET", "k", value}) == ok);
  CHECK((client("GET k") == bulk(value)));
}

TEST_CASE("a write that streams through is seen by the next read") {
  Stack stack({small});
  stack.redis("MSET first old last old");
  for (const char* line : {"GET first", "GET last"}) warm(stack.client, line);
  CHECK(stack.client.call({"MSET", "first", "new", "k", huge, "last", "new"}) == ok);
  CHECK(stack.client.pipeline({"GET first", "GET last"}) == Strings{bulk("new"), bulk("new")});
  warm(stack.client, "GET last");
  stack.client.write(encode({"SET", "last", huge}) + encode({"GET", "last"}));
  CHECK((stack.client.read(2) == Strings{ok, bulk(huge)}));
}

TEST_CASE("a request that streams through may be slow, left, malformed or refused", "[simulated]") {
  Stack stack({small, "upstream.timeout=1s", "upstream.patience=1s"});
  const std::string request = encode({"RPUSH", "k", huge, "last"});
  stack.client.write(request.substr(0, request.size() - 10));
  REQUIRE(eventually([&] { return stack.redis.info("total_net_input_bytes") > 5 << 20; }));

  SECTION("slow") {
    sim::sleep_for(1500ms);
    stack.client.write("$4\r\nlast\r\n");
    CHECK(stack.client.read() == integer(2));
    CHECK(stack.nearside.stat("upstream_errors") == 0);
    stack.redis("DEL k");
  }
  SECTION("left") {
    stack.client.half_close();
    CHECK(stack.client.read() == closed);
  }
  SECTION("malformed") {
    stack.client.write(":4\r\n");
    CHECK(stack.client.read(2) ==
          Strings{"-ERR Protocol error: expected '$', got ':'\r\n", closed});
  }
  SECTION("Redis closes its connection") {
    stack.redis("CLIENT KILL TYPE normal");
    CHECK_THAT(stack.client.read(), StartsWith("-ERR nearside"));
    stack.client.write("$4\r\nlast\r\n");
    CHECK(eventually([&] { return stack.client("ECHO next") == bulk("next"); }));
  }
  CHECK(stack.redis("EXISTS k") == integer(0));
}

TEST_CASE("while memory is tight, a client may write a large request before it reads a large reply",
          "[simulated]") {
  sim::world().network().weather.buffer = GENERATE(32U << 10, 200U << 10);
  const std::size_t writes = GENERATE(1U, 100U);
  const int hoarder_count = GENERATE(8, 16);
  Stack stack({small}, {"--client-output-buffer-limit", "pubsub 0 0 0"});
  const std::string value(3'000'000, 'v');  // too large to cache, so it waits in Redis
  stack.redis.direct().call({"SET", "k", value});
  stack.redis.direct().call({"RPUSH", "list", value});
  stack.client("GET k");
  std::vector<Conn> hoarders;
  for (int i = 0; i < hoarder_count; ++i)
    hoarders.emplace_back(stack.nearside.connect())
        .write(encode({"ECHO", std::string(450'000, 'e')}).substr(0, 440'000));

  std::string first;
  std::string expected;
  SECTION("of a read") {
    first = encode({"GET", "k"});
    expected = bulk(value);
  }
  SECTION("of a blocking pop") {
    first = encode({"BLPOP", "list", "0"});
    expected = array({bulk("list"), bulk(value)});
  }
  SECTION("of a watched key") {
    stack.client("WATCH k");
    first = encode({"GET", "k"});
    expected = bulk(value);
  }
  SECTION("a message") {
    stack.client.pipeline({"HELLO 3", "SUBSCRIBE c"});
    stack.redis.direct().call({"PUBLISH", "c", value});
    expected = ">3\r\n" + bulk("message") + bulk("c") + bulk(value);
  }
  const std::string write = encode({"SET", "other", std::string((2 << 20) / writes, 'w')});
  REQUIRE(stack.client.write(first + encode({"INCR", "n"}) + repeat(write, writes)));
  CHECK((stack.client.read() == expected));
  CHECK(stack.client.read() == integer(1));
  CHECK(stack.client.read(writes) == Strings(writes, ok));
}

TEST_CASE("room is made for a client that writes before it reads, long before limits.stall_timeout",
          "[simulated]") {
  const int hoarder_count = GENERATE(24, 44, 50, 60);
  CAPTURE(hoarder_count);
  sim::world().network().weather.buffer = 32U << 10;
  Stack stack({small});
  const std::string value(3'000'000, 'v');
  stack.redis.direct().call({"SET", "k", value});
  stack.client("GET k");
  std::vector<Conn> hoarders;
  for (int i = 0; i < hoarder_count; ++i)
    hoarders.emplace_back(stack.nearside.connect())
        .write(encode({"ECHO", std::string(200'000, 'e')}).substr(0, 190'000));

  const Time began = sim::now();
  const std::string write = encode({"SET", "other", std::string(20'000, 'w')});
  REQUIRE(stack.client.write(encode({"GET", "k"}) + repeat(write, 100)));
  CHECK((stack.client.read() == bulk(value)));
  CHECK(stack.client.read(100) == Strings(100, ok));
  CHECK((sim::now() - began) / 1ms < 2000);
}

TEST_CASE("clients that write without end and read slowly leave room for the others",
          "[simulated]") {
  const std::string limit = GENERATE("32MiB", "44MiB", "64MiB");
  const auto [count, request] =
      GENERATE(table<std::size_t, Strings>({{1, {"GET", "cached"}},
                                            {3, {"GET", "cached"}},
                                            {1, {"GET", "large"}},
                                            {1, {"ECHO", std::string(1000, 'e')}}}));
  CAPTURE(limit, count, request[0], request[1].size());
  Stack stack({"limits.memory=" + limit});
  stack.redis.direct().pipeline({"SETRANGE cached 20000 v", "SETRANGE large 2000000 v"});
  const Time end = sim::now() + 5s;
  sim::Team greedy;
  for (std::size_t i = 0; i < count; ++i) {
    const std::shared_ptr line = sim::Line::dial("greedy", stack.nearside.address());
    greedy.start([line, end, batch = repeat(encode(request), 1000)] {
      while (line->write(batch, end)) {
      }
    });
    greedy.start([line, end] {
      for (std::string input; sim::now() < end; sim::sleep_for(100ms))
        line->read(input, end, 64 << 10);
    });
  }
  Duration longest{};
  for (; sim::now() < end; sim::sleep_for(200ms)) {
    for (const std::size_t size : {1000U, 50'000U, 300'000U}) {
      const Time began = sim::now();
      REQUIRE(stack.client.call({"SET", "k", std::string(size, 'v')}) == ok);
      longest = std::max(longest, sim::now() - began);
    }
  }
  CHECK(longest / 1ms < 300);
  greedy.join();
}

TEST_CASE("a reply that Redis breaks off closes its client") {
  Stack stack({small});
  stack.redis("SETRANGE k 60000000 v");
  stack.client.send({"GET k"});
  REQUIRE(eventually([&] { return stack.client.has_input(); }));
  stack.redis("CLIENT KILL TYPE normal");
  CHECK(stack.client.read() == closed);
}

TEST_CASE("a message and a command in a transaction may be larger than the limit allows whole") {
  Stack stack({small}, {"--client-output-buffer-limit", "pubsub 0 0 0"});
  Conn subscriber = stack.nearside.connect();
  subscriber("SUBSCRIBE c");
  CHECK(stack.client.call({"PUBLISH", "c", huge}) == integer(1));
  CHECK(stack.client("PUBLISH c next") == integer(1));
  CHECK((subscriber.read() == array({bulk("message"), bulk("c"), bulk(huge)})));
  CHECK(subscriber.read() == array({bulk("message"), bulk("c"), bulk("next")}));

  Conn blocked = stack.nearside.connect();
  blocked.pipeline({"HELLO 3", "SUBSCRIBE d"});
  blocked.send({"BLPOP list 0"});
  REQUIRE(eventually([&] { return stack.redis.info("blocked_clients") == 1; }));
  stack.redis.direct().call({"PUBLISH", "d", huge});
  CHECK((blocked.read() == ">3\r\n" + bulk("message") + bulk("d") + bulk(huge)));
  stack.redis("RPUSH list v");
  CHECK(blocked.read() == array({bulk("list"), bulk("v")}));

  stack.client("MULTI");
  CHECK(stack.client.call({"SET", "k", huge}) == queued);
  stack.client("GET k");
  CHECK((stack.client("EXEC") == array({ok, bulk(huge)})));
}

TEST_CASE("rules apply to a write that streams through") {
  const TempDir directory;
  Stack stack({small, "write_behind.directory=" + directory.path("log"), "write_behind.interval=1h",
               "rules=[{prefix: 't:', ttl: 1h}, {prefix: 'd:', durability: deferred}, "
               "{prefix: 'z:', compress: lz4}]"});
  CHECK(stack.client.call({"SET", "t:1", huge}) == ok);
  CHECK(stack.redis.direct().number("TTL t:1") > 3000);
  CHECK(stack.client.call({"SET", "t:2", huge, "EX", "100"}) == ok);
  CHECK(stack.redis.direct().number("TTL t:2") <= 100);
  CHECK(stack.client.call({"HSET", "z:1", "f", huge}) == integer(1));

  CHECK(stack.client("SET d:1 queued") == ok);
  CHECK(stack.client.call({"SET", "d:1", huge}) == ok);
  CHECK(stack.client("CACHE.DRAIN") == ok);
  CHECK((stack.redis("GET d:1") == bulk(huge)));

  const Nearside reader(stack.redis.url(), {small, "upstream.read_only=true"});
  Conn client = reader.connect();
  CHECK_THAT(client.call({"SET", "k", huge}), StartsWith("-READONLY"));
  CHECK(client("EXISTS k") == integer(0));
  CHECK((client.call({"EVAL", "return ARGV[1]", "0", huge}) == bulk(huge)));
  CHECK_THAT(client.call({"EVAL", "return redis.call('SET', 'k', ARGV[1])", "0", huge}),
             StartsWith("-ERR"));
  CHECK_THAT(stack.client.call({"SCRIPT", "LOAD", "--" + huge}), StartsWith("$40"));
}

TEST_CASE("on a Cluster a large value streams through, and a large split is refused",
          "[simulated]") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url(), {small});
  Conn client = nearside.connect();
  for (const std::string& key : shard_keys) CHECK(client.call({"SET", key, huge}) == ok);
  CHECK((client.pipeline({"GET a", "GET b", "GET c"}) == Strings(3, bulk(huge))));
  CHECK_THAT(client("MGET a b"), Contains("this reply must be held whole"));
  CHECK_THAT(client.call({"MSET", "a", huge, "b", "v"}),
             Contains("this request must be held whole"));

  cluster.begin_move("{a}new", 2, 0);
  CHECK(client.call({"SET", "{a}new", huge}) == ok);
  CHECK(cluster[0].direct().pipeline({"ASKING", "EXISTS {a}new"}).back() == integer(1));

  const std::string request = encode({"SET", "a", huge});
  const long long received = cluster[2].info("total_net_input_bytes");
  client.write(request.substr(0, request.size() - 2));
  REQUIRE(
      eventually([&] { return cluster[2].info("total_net_input_bytes") > received + (4 << 20); }));
  cluster[2]("DEL a");
  client.write("\r\n");
  CHECK_THAT(client.read(), StartsWith("-TRYAGAIN nearside"));
}

}  // namespace nearside::test
