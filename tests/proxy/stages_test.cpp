// Where features meet the core.
#include "support/relay.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

// Nothing is flushed unless a command needs it.
Strings deferring(const TempDir& log, const std::string& more_rules = "") {
  return {"write_behind.directory=" + log.path(), "write_behind.interval=1h",
          "rules=[{prefix: 'd:', durability: deferred}" + more_rules + "]"};
}

void await_deferral(const Nearside& nearside, Conn& client, const std::string& key) {
  const long long before = nearside.stat("writes_queued");
  REQUIRE(eventually([&] {
    return client("SET " + key + " old") == ok && nearside.stat("writes_queued") > before;
  }));
  REQUIRE(client("CACHE.DRAIN") == ok);
}

const std::string long_value = repeat("compressible ", 200);

}  // namespace

TEST_CASE("each part of a split command sees a write that was deferred before it", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const TempDir log;
  const Nearside nearside(redis.url(), deferring(log));
  Conn client = nearside.connect();
  await_deferral(nearside, client, "d:a");
  warm(client, "MGET d:a d:b");

  CHECK(client.pipeline({"SET d:a new", "MGET d:a d:b"}) == Strings{ok, array({bulk("new"), nil})});
  CHECK(client.pipeline({"SET d:b new", "EXISTS d:c d:b"}) == Strings{ok, integer(1)});
  CHECK(client.pipeline({"MSET d:c 1 d:d 2", "DEL d:c d:d", "MGET d:c d:d"}) ==
        Strings{ok, integer(2), array({nil, nil})});
}

TEST_CASE("a read behind a blocking command sees what was deferred while that blocked") {
  const TempDir log;
  Stack stack(deferring(log));
  await_deferral(stack.nearside, stack.client, "d:other");
  Conn worker = stack.nearside.connect();
  if (GENERATE(false, true)) worker("WATCH anything");
  warm(stack.client, "GET d:job");

  worker.send({"BLPOP jobs 0", "MGET d:job x"});
  REQUIRE(eventually([&] { return stack.redis.info("blocked_clients") == 1; }));
  CHECK(stack.client("SET d:job p") == ok);
  stack.client("RPUSH jobs 1");
  worker.read();
  CHECK(worker.read() == array({bulk("p"), nil}));
}

TEST_CASE("a queued key is no hit for another login, and a job waits for it") {
  const TempDir log;
  Stack stack(deferring(log, ", {prefix: 'v2:', fallback_prefix: 'd:'}"));
  stack.redis("ACL SETUSER other on >pw ~* +@all");
  await_deferral(stack.nearside, stack.client, "d:k");
  Conn other = stack.nearside.connect();
  other("AUTH other pw");
  warm(other, "GET d:k");

  stack.client("SET d:k new");
  CHECK(other("GET d:k") == bulk("new"));
  stack.client("SET d:k newer");
  CHECK(stack.client("GET v2:k") == bulk("newer"));
}

TEST_CASE("a client that tracks gets a compressed value before that value's invalidation",
          "[simulated]") {
  Stack stack({rule("compress: lz4")});
  stack.client.call({"SET", "k", long_value});
  Conn reader = stack.nearside.connect();
  reader("HELLO 3");
  reader("CLIENT TRACKING ON");
  reader("PING");

  // Redis answers the read and announces the write while Nearside is not looking.
  const long long before = stack.redis.calls("get");
  stack.redis.process().freeze();
  const long long commands = stack.nearside.stat("commands");
  reader.send({"GET k"});
  long long asked = 0;
  REQUIRE(eventually([&] { return stack.nearside.stat("commands") > commands + ++asked; }));
  stack.nearside.process().freeze();
  stack.redis.process().thaw();
  REQUIRE(eventually([&] { return stack.redis.calls("get") > before; }));
  stack.redis("SET k new");
  stack.redis("PING");
  stack.nearside.process().thaw();

  CHECK(reader.read() == bulk(long_value));
  CHECK_THAT(reader.read(), StartsWith(">2\r\n$10\r\ninvalidate"));
}

TEST_CASE("a read behind the end of a transaction is outside it", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url(), {"rules=[{prefix: 'v2:', fallback_prefix: 'v1:'}]"});
  Conn client = nearside.connect();
  redis("SET v1:k old");
  for (Strings lines : {Strings{"MULTI", "INCR n", "EXEC"}, Strings{"MULTI", "DISCARD"},
                        Strings{"MULTI", "EXEC x"}, Strings{"UNWATCH"}}) {
    CAPTURE(lines);
    client("WATCH n");
    lines.emplace_back("GET v2:k");
    CHECK(client.pipeline(lines).back() == bulk("old"));
  }
  CHECK(client("CACHE.GET v2:k FRESH") == bulk("old"));
}

TEST_CASE("a write in a transaction shortens the life of its key's older name") {
  Stack stack({"rules=[{prefix: 'v2:', fallback_prefix: 'v1:'}]"});
  stack.redis("MSET v1:k old v1:taken old");
  CHECK(stack.client.pipeline({"MULTI", "SET v2:k new EX 100", "GETDEL v2:taken", "EXEC"}).back() ==
        array({ok, bulk("old")}));
  CHECK(stack.redis.direct().number("TTL v1:k") > 0);
  CHECK(stack.redis("EXISTS v1:taken") == integer(0));
}

TEST_CASE("a change to one user leaves the other users' clients as they were") {
  const TempDir log;
  Stack stack(deferring(log));
  await_deferral(stack.nearside, stack.client, "d:k");
  stack.client("CACHE.SET mine v LOCAL");
  warm(stack.client, "GET k");
  const long long hits = stack.nearside.stat("hits");
  const long long writes = stack.nearside.stat("writes_queued");

  for (const char* line : {"ACL SETUSER someone on", "ACL DELUSER someone"})
    stack.nearside.connect()(line);
  stack.client("GET k");
  CHECK(stack.nearside.stat("hits") == hits + 1);
  stack.client("SET d:k new");
  CHECK(stack.nearside.stat("writes_queued") == writes + 1);
  CHECK(stack.nearside.connect()("CACHE.GET mine LOCAL") == bulk("v"));

  // Even a change to their own user keeps both, once Redis has said what their rights are.
  stack.nearside.connect()("ACL SETUSER default &*");
  CHECK(stack.nearside.connect()("CACHE.GET mine LOCAL") == bulk("v"));
  await_deferral(stack.nearside, stack.client, "d:k");
}

TEST_CASE("a transaction's follow-ups end with it, however it ends", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url(), {rule("del_invalidates: true")});
  Conn client = nearside.connect();
  client("SET parent 1");
  client("CACHE.SET child 1 DEPENDS parent");
  for (const char* end : {"EXEC x", "DISCARD", "RESET"}) {
    CAPTURE(end);
    client.pipeline({"MULTI", "DEL parent", end});
    CHECK(client.pipeline({"MULTI", "INCR n", "EXEC"}).back().starts_with("*1\r\n:"));
    CHECK(redis("EXISTS child") == integer(1));
  }
  client.pipeline({"MULTI", "DEL parent", "EXEC"});
  CHECK(redis("EXISTS child") == integer(0));
}

TEST_CASE("an MGET does not mix values from before and after a SWAPDB", "[simulated]") {
  RelayedStack stack({"cache.max_staleness=1m"});
  stack.redis("ACL SETUSER other on >pw ~* +@all");
  stack.redis.direct().pipeline({"MSET a 0 b 0", "SELECT 1", "MSET a 1 b 1", "SELECT 0"});
  stack.client("PING");
  // Only the first lane's replies are held, so Nearside has not heard that the swap has happened.
  stack.relay.hold_lanes();
  Conn reader = stack.nearside.connect();
  reader("AUTH other pw");
  warm(reader, "GET a");
  const Strings swap = GENERATE(Strings{"SWAPDB 0 1"}, Strings{"MULTI", "SWAPDB 0 1", "EXEC"});
  stack.client.send(swap);
  REQUIRE(eventually([&] { return stack.redis("GET a") == bulk("1"); }));

  CHECK(reader("MGET a b") == array({bulk("1"), bulk("1")}));
  stack.relay.release();
  stack.client.read(swap.size());
  CHECK(warm(reader, "GET a") == bulk("1"));
}

TEST_CASE("upstream.read_only holds for CACHE commands, split commands and jobs", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url(), {"upstream.read_only=true"});
  Conn client = nearside.connect();
  for (const char* line : {"MSET a 1 b 2", "CACHE.SET a 1", "CACHE.TAG a t",
                           "CACHE.INVALIDATE TAG t", "CACHE.FETCH a", "CACHE.RELEASE a token"}) {
    CAPTURE(line);
    CHECK_THAT(client(line), StartsWith("-READONLY nearside"));
  }
  CHECK(client("CACHE.SET a 1 LOCAL") == ok);
  CHECK(redis.keys() == 0);
}

}  // namespace nearside::test
