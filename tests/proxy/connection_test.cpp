// Commands that hold state, and commands about the connection itself.
#include "nearside/base/clock.hpp"
#include "nearside/resp/reader.hpp"
#include "support/relay.hpp"

namespace nearside::test {
namespace {

void await_blocked(Redis& redis, long long clients) {
  REQUIRE(eventually([&] { return redis.info("blocked_clients") == clients; }));
}

}  // namespace

TEST_CASE_METHOD(Stack, "a client library's handshake gets four replies") {
  const Strings replies = client.pipeline(
      {"HELLO 3", "CLIENT SETINFO lib-name x", "CLIENT MAINT_NOTIFICATIONS on", "PING"});
  CHECK(resp::field_of(replies[0], "proto") == integer(3));
  CHECK(resp::field_of(replies[0], "id") == client("CLIENT ID"));
  CHECK(replies[1] == redis("CLIENT SETINFO lib-name x"));
  CHECK_THAT(replies[2], StartsWith("-ERR unknown subcommand"));
  CHECK(replies[3] == pong);
  CHECK(client("GET absent") == "_\r\n");
  CHECK_THAT(client("HELLO 2"), StartsWith("*14\r\n"));
  CHECK(client("GET absent") == nil);
}

TEST_CASE_METHOD(RelayedStack, "commands about a connection never reach the lane", "[simulated]") {
  Conn other = nearside.connect();
  client.pipeline({"HELLO 2 SETNAME early", "CLIENT SETNAME mine", "SELECT 3", "CLIENT NO-EVICT on",
                   "SET k v"});
  CHECK(other.pipeline({"CLIENT GETNAME", "GET k"}) == Strings{nil, nil});
  CHECK(other("CLIENT ID") != client("CLIENT ID"));
  CHECK_THAT(client("CLIENT INFO"),
             Contains(" name=mine ") && Contains(" db=3 ") && Contains(" cmd=client|info "));
  CHECK_THAT(other("CLIENT LIST"), Contains(" name=mine "));
  CHECK(count_of(other("CLIENT LIST ID " + client.text("CLIENT ID")), "addr=") == 2);
  CHECK_THAT(redis("CLIENT LIST"), !Contains("mine") && !Contains("early"));
  CHECK_THAT(relay.sent_on_lanes(), !Contains("NO-EVICT"));
  CHECK(count_of(relay.sent_on_lanes(), "SELECT") == 1);  // database 3's own lane opens with it
}

TEST_CASE_METHOD(Stack, "CLIENT KILL and UNBLOCK act on the client that they name") {
  Conn target = nearside.connect();
  const std::string id = target.text("CLIENT ID");
  const std::string info = target.text("CLIENT INFO");
  const std::string address =
      info.substr(info.find("addr=") + 5, info.find(" laddr") - info.find("addr=") - 5);
  warm(client, "GET k");
  CHECK(client("CLIENT UNBLOCK " + id) == integer(0));
  target.send({"BLPOP q 0"});
  await_blocked(redis, 1);
  CHECK(client("CLIENT UNBLOCK " + id + " ERROR") == integer(1));
  CHECK_THAT(target.read(), StartsWith("-UNBLOCKED"));

  SECTION("by ID") {
    CHECK(client("CLIENT KILL ID " + id) == integer(1));
  }
  SECTION("by address") {
    CHECK(client("CLIENT KILL " + address) == ok);
  }
  SECTION("itself") {
    CHECK(target("CLIENT KILL ID " + id + " SKIPME no") == integer(1));
  }
  CHECK(target.read() == closed);
  CHECK(nearside.stat("entries") == 1);
}

TEST_CASE_METHOD(Stack, "a discarded WATCH does not spoil a later transaction") {
  CHECK(client.pipeline({"WATCH k", "MULTI", "DISCARD"}) == Strings{ok, ok, ok});
  redis("SET k 1");
  for (const char* line : {"MULTI", "INCR k"}) client(line);
  CHECK(client("EXEC") == array({integer(2)}));

  client("WATCH k");
  redis("SET k 5");
  CHECK(client("GET k") == bulk("5"));
  redis("SET k 6");
  CHECK(client.pipeline({"MULTI", "INCR k", "EXEC"}).back() == "*-1\r\n");
}

TEST_CASE_METHOD(Stack, "a connection left with state is not lent again", "[simulated]") {
  for (const char* line : {"MULTI", "WATCH k", "SUBSCRIBE c", "MONITOR", "CLIENT TRACKING on"}) {
    nearside.connect()(line);
    REQUIRE(eventually([&] { return nearside.stat("pool_lent") == 0; }));
    CHECK(nearside.stat("pool_idle") == 0);
  }
  client("BLPOP q 0.01");
  const long long connections = redis.info("total_connections_received");
  client.pipeline({"WATCH k", "MULTI", "EXEC"});
  client("BLPOP q 0.01");
  CHECK(redis.info("total_connections_received") == connections);
}

TEST_CASE_METHOD(RelayedStack, "a whole transaction takes the lane", "[simulated]") {
  CHECK(client.pipeline({"MULTI", "ZADD z 1 m", "ZSCORE z m", "LPOP q 2", "EXEC"}).back() ==
        array({integer(1), bulk("1"), "*-1\r\n"}));
  CHECK_THAT(relay.sent_on_lanes(), Contains("MULTI"));
}

TEST_CASE("a blocking command outlasts upstream.timeout", "[simulated]") {
  Stack stack({"upstream.timeout=200ms"});
  Conn timer = stack.nearside.connect();
  stack.client.send({"BLPOP q 0", "LLEN q"});
  await_blocked(stack.redis, 1);
  CHECK(timer("BLPOP other 0.5") == "*-1\r\n");
  stack.redis("RPUSH q a b");
  CHECK(stack.client.read(2) == Strings{array({bulk("q"), bulk("a")}), integer(1)});
}

TEST_CASE_METHOD(Stack, "a client that leaves while blocked pops nothing") {
  client.send({"BLPOP q 0"});
  await_blocked(redis, 1);
  SECTION("with nothing behind it") {}
  SECTION("with a malformed request behind it") {
    client.write("*x\r\n");
  }
  SECTION("with a long pipeline behind it") {
    client.write(repeat("LPOP q\r\n", 100'000));
  }
  client.close();
  await_blocked(redis, 0);
  redis("LPUSH q job");
  REQUIRE(eventually([&] { return nearside.stat("clients") == 1; }));
  CHECK(redis("LLEN q") == integer(1));
}

TEST_CASE("a blocking pop that could not be sent in time is dropped with its client",
          "[simulated]") {
  Stack stack({"upstream.timeout=1m"});
  stack.redis("LPUSH q job");
  stack.client("PING");
  stack.redis.process().freeze();
  Conn leaver = stack.nearside.connect();
  leaver.write(GENERATE("BLPOP q 0\r\n", "SET a 1\r\nBLPOP q 0\r\n"));
  leaver.close();
  sim::sleep_for(600ms);
  stack.redis.process().thaw();
  REQUIRE(eventually([&] { return stack.nearside.stat("clients") == 2; }));
  CHECK(stack.redis("LLEN q") == integer(1));
}

TEST_CASE("an exhausted pool delays and then refuses only what needs it", "[simulated]") {
  Stack stack({"upstream.pool.max=1", "upstream.pool.acquire_timeout=300ms"});
  stack.client.send({"BLPOP q 0"});
  await_blocked(stack.redis, 1);
  Conn other = stack.nearside.connect();
  CHECK(other.pipeline({"HELLO 2", "SELECT 1", "SET k v", "SELECT 0"}).back() == ok);
  CHECK_THAT(other("BLPOP q 0"), Contains("upstream.pool.max"));

  // Blocked clients do not use up what a transaction needs, but other transactions do.
  Conn watcher = stack.nearside.connect();
  CHECK(watcher("WATCH k") == ok);

  // What follows a MULTI must not run without it.
  other.send({"MULTI", "SET lone 1"});
  CHECK_THAT(other.read(), Contains("upstream.pool.max"));
  CHECK(other.read() == closed);
  CHECK(stack.redis("EXISTS lone") == integer(0));
}

TEST_CASE("a client that waits for the pool gets its turn unless it has left") {
  Stack stack({"upstream.pool.max=1", "upstream.pool.acquire_timeout=1m"});
  stack.client("WATCH k");
  Conn waiter = stack.nearside.connect();
  Conn leaver = stack.nearside.connect();
  CHECK((leaver.send({"PING", "BLPOP q 0"}), leaver.read()) == pong);
  CHECK((waiter.send({"PING", "BLPOP q 0"}), waiter.read()) == pong);
  leaver.close();
  REQUIRE(eventually([&] { return stack.nearside.stat("clients") == 3; }));
  stack.redis("LPUSH q job");
  stack.client("UNWATCH");
  CHECK(waiter.read() == array({bulk("q"), bulk("job")}));
}

TEST_CASE("pool.min connections are opened ahead of need") {
  const Stack stack({"upstream.pool.min=3"});
  CHECK(eventually([&] { return stack.nearside.stat("pool_idle") == 3; }));
}

TEST_CASE_METHOD(Stack, "messages of all three kinds arrive as Redis sends them") {
  const std::string protocol = GENERATE("2", "3");
  Conn twin = redis.connect();
  for (Conn* conn : {&client, &twin})
    conn->pipeline({"HELLO " + protocol, "SUBSCRIBE a", "PSUBSCRIBE b*", "SSUBSCRIBE c"});
  CHECK(nearside.connect().pipeline({"PUBLISH a 1", "PUBLISH bb 2", "SPUBLISH c 3"}) ==
        Strings(3, integer(2)));
  CHECK(client.read(3) == twin.read(3));

  redis("CLIENT KILL TYPE pubsub");
  CHECK(client.read() == closed);
}

TEST_CASE_METHOD(Stack, "MONITOR streams commands until RESET") {
  CHECK(client("MONITOR") == ok);
  redis("SET seen 1");
  CHECK(eventually([&] { return count_of(client.read(), R"("SET" "seen" "1")") == 1; }));
  client.send({"MONITOR", "RESET"});
  CHECK(eventually([&] { return client.read() == "+RESET\r\n"; }));
  CHECK(client("GET seen") == bulk("1"));
}

TEST_CASE_METHOD(Stack, "a client's own tracking works") {
  SECTION("with pushes") {
    client.pipeline({"HELLO 3", "GET k", "CLIENT TRACKING on", "GET k"});
    redis("SET k v");
    CHECK(client.read() == ">2\r\n" + bulk("invalidate") + array({bulk("k")}));
  }
  SECTION("redirected to a client that subscribes later") {
    Conn target = nearside.connect();
    const std::string id = target.text("CLIENT ID");
    CHECK(client("CLIENT TRACKING on REDIRECT " + id) == ok);
    CHECK(client.text("CLIENT GETREDIR") == id);
    target("SUBSCRIBE __redis__:invalidate");
    client("GET k");
    redis("SET k v");
    CHECK(target.read() ==
          array({bulk("message"), bulk("__redis__:invalidate"), array({bulk("k")})}));
  }
}

TEST_CASE("WAIT covers the writes that went down the lane", "[simulated]") {
  Stack stack({}, {"--repl-diskless-sync-delay", "0"});
  Redis replica({"--replicaof", "127.0.0.1", std::to_string(stack.redis.port())});
  REQUIRE(eventually(
      [&] { return stack.client.pipeline({"SET k 1", "WAIT 1 100"}).back() == integer(1); }));
  replica.process().freeze();
  CHECK(stack.client.pipeline({"SET k 2", "WAIT 1 100"}).back() == integer(0));
  replica.process().thaw();
  CHECK(stack.client("WAIT 1 0") == integer(1));
  CHECK(replica("GET k") == bulk("2"));
}

TEST_CASE("a script that has outlasted upstream.timeout can still be killed", "[simulated]") {
  Stack stack({"upstream.timeout=300ms", "upstream.breaker.failures=1"},
              {"--busy-reply-threshold", "10"});
  REQUIRE(eventually([&] { return stack.client("PING") == pong; }));
  stack.redis.slow_down();
  CHECK_THAT(stack.client("EVAL 'while true do end' 0"), Contains("the outcome is unknown"));
  CHECK(eventually([&] { return stack.client("SCRIPT KILL") == ok; }));  // BUSY closes the breaker
  CHECK(eventually([&] { return stack.client("PING") == pong; }));
}

TEST_CASE("SCRIPT KILL and CLIENT UNPAUSE get past a stalled lane", "[simulated]") {
  Stack stack({"upstream.timeout=1m"}, {"--busy-reply-threshold", "10"});
  Conn admin = stack.nearside.connect();
  stack.redis.slow_down();
  stack.client.send({"EVAL 'while true do end' 0"});
  REQUIRE(eventually([&] { return stack.redis("PING").starts_with("-BUSY"); }));
  CHECK(admin.pipeline({"HELLO 3", "SCRIPT KILL"}).back() == ok);
  CHECK_THAT(stack.client.read(), Contains("killed"));

  CHECK(admin("CLIENT PAUSE 60000 WRITE") == ok);
  stack.client.send({"SET k v"});
  await_blocked(stack.redis, 1);
  CHECK(admin("CLIENT UNPAUSE") == ok);
  CHECK(stack.client.read() == ok);
}

TEST_CASE_METHOD(Stack, "functions load and run") {
  client.call({"FUNCTION", "LOAD",
               "#!lua name=lib\nredis.register_function('put', function(k, a) return "
               "redis.call('set', a[1], 'new') end)"});
  warm(client, "GET k");
  CHECK(client.pipeline({"FCALL put 0 k", "GET k"}) == Strings{ok, bulk("new")});
}

TEST_CASE("redis-cli can copy the data set through SYNC") {
  Stack stack({}, {"--repl-diskless-sync-delay", "0"});
  stack.redis("SET copied value");
  const TempDir directory;
  Process cli({"redis-cli", "-p", std::to_string(stack.nearside.address().port), "--rdb",
               directory.path("dump")});
  CHECK(cli.wait() == 0);
  CHECK_THAT(read_file(directory.path("dump")), StartsWith("REDIS") && Contains("copied"));
}

TEST_CASE_METHOD(Stack, "SHUTDOWN closes its client without a reply") {
  CHECK(client("SHUTDOWN NOSAVE") == closed);
  CHECK(redis.process().wait() == 0);
}

}  // namespace nearside::test
