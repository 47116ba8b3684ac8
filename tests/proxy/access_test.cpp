#include "nearside/resp/reader.hpp"
#include "support/servers.hpp"

namespace nearside::test {
namespace {

const std::string no_auth = "-NOAUTH Authentication required.\r\n";

struct Locked : Stack {
  Locked() : Stack({}, {"--requirepass", "pw"}) {
    nearside.login = "AUTH pw";
    redis.direct().pipeline({"AUTH pw", "SET k secret"});
  }
};

struct WithUser : Stack {
  explicit WithUser(const std::string& rights = "~* +@all") {
    redis.direct().pipeline({"MSET a:1 mine b:1 theirs", "ACL SETUSER alice on >pw " + rights});
    REQUIRE(alice("AUTH alice pw") == ok);
  }
  Conn alice = nearside.connect();
};

}  // namespace

TEST_CASE_METHOD(Locked, "an application with a password changes only its address") {
  SECTION("AUTH") {
    CHECK(client.pipeline({"AUTH pw", "GET k"}) == Strings{ok, bulk("secret")});
  }
  SECTION("HELLO") {
    CHECK(resp::field_of(client("HELLO 3 AUTH default pw"), "proto") == integer(3));
  }
  CHECK(warm(client, "GET k") == bulk("secret"));
  CHECK_THAT(client("AUTH wrong"), StartsWith("-WRONGPASS"));
  CHECK(client("GET k") == bulk("secret"));
  client("RESET");
  CHECK(client("GET k") == no_auth);
}

TEST_CASE_METHOD(Locked, "a stranger gets Redis's refusals and nothing from the cache") {
  client("AUTH pw");
  warm(client, "GET k");
  Conn stranger = nearside.connect();
  Conn twin = redis.connect();
  for (const char* line :
       {"GET k", "MGET k", "PING", "HELLO 3", "SELECT 1", "MULTI", "SUBSCRIBE c", "CLIENT LIST",
        "INFO nearside", "AUTH no", "AUTH nobody pw", "HELLO 3 AUTH default no", "GET k"}) {
    INFO(line);
    CHECK(stranger(line) == twin(line));
  }
  for (const char* line : {"CACHE.STATS", "CACHE.GET k", "CACHE.INSPECT k", "CACHE.EVICT KEY k",
                           "CACHE.SYNC", "CACHE.HELP"}) {
    CHECK(stranger(line) == no_auth);
  }
}

TEST_CASE_METHOD(Locked, "a stranger can tie up neither connections nor memory") {
  client("AUTH pw");
  warm(client, "GET k");
  Conn stranger = nearside.connect();
  CHECK(stranger("CLIENT TRACKING on REDIRECT " + client.text("CLIENT ID")) == no_auth);
  CHECK(nearside.stat("pool_lent") == 0);
  stranger.write("*1\r\n$200000000\r\n" + std::string(300'000, 'x'));
  CHECK_THAT(stranger.read(), Contains("unauthenticated bulk length"));
}

TEST_CASE_METHOD(Locked, "a password that Redis no longer accepts admits nobody new") {
  client("AUTH pw");
  warm(client, "GET k");
  redis("CONFIG SET requirepass other");
  nearside.login = "AUTH other";
  CHECK(nearside.connect().pipeline({"AUTH pw", "GET k"}).back() == no_auth);
  CHECK(client("GET k") == bulk("secret"));

  redis("CLIENT KILL TYPE normal");
  CHECK(eventually([&] { return client("GET k").starts_with("-WRONGPASS"); }));
  CHECK(client.read() == closed);
}

TEST_CASE_METHOD(Stack, "once Redis has a password new clients need it", "[simulated]") {
  warm(client, "GET k");
  nearside.login = "AUTH pw";
  const auto is_locked = [&] { return nearside.connect()("GET k") == no_auth; };
  SECTION("set through Nearside") {
    client("CONFIG SET requirepass pw");
    CHECK(is_locked());
  }
  SECTION("set directly after only dedicated connections were used") {
    nearside.connect()("ACL SETUSER default on");
    nearside.connect()("BLPOP q 0.01");
    REQUIRE(eventually([&] { return count_of(redis("CLIENT LIST"), "name=nearside") == 2; }));
    redis("CONFIG SET requirepass pw");
    CHECK(eventually([&] { return nearside.connect()("WATCH k") == no_auth; }));
  }
  SECTION("set directly") {
    redis("CONFIG SET requirepass pw");
    CHECK(eventually(is_locked));
  }
  CHECK(nearside.connect()("CLIENT LIST") == no_auth);
  CHECK(client("GET k") == nil);
}

TEST_CASE("a user gets no entry that another user read") {
  WithUser stack("~a:* +@all -hgetall -client|kill");
  for (const char* line : {"GET b:1", "MGET a:1 b:1", "HGETALL a:h"}) {
    warm(stack.client, line);
    CHECK_THAT(stack.alice(line), StartsWith("-NOPERM"));
  }
  CHECK(warm(stack.alice, "GET a:1") == bulk("mine"));
  CHECK_THAT(stack.alice("MGET a:1 b:1"), StartsWith("-NOPERM"));
  CHECK_THAT(stack.alice("CACHE.INSPECT b:1"), StartsWith("-NOPERM"));
  CHECK(stack.alice("CACHE.EVICT PATTERN *") == integer(1));
  CHECK_THAT(stack.alice("CLIENT KILL ID " + stack.client.text("CLIENT ID")),
             StartsWith("-NOPERM"));
  CHECK(stack.client("PING") == pong);
}

TEST_CASE("GET and MGET do not answer for each other when only one is allowed") {
  const auto [allowed, refused, rights] = GENERATE(table<std::string, std::string, std::string>({
      {"GET", "MGET", "~* +@all -mget"},
      {"MGET", "GET", "~* +@all -get"},
      {"GET", "MGET", "~b:* +@all \"(~a:* +get +pttl)\""},
  }));
  WithUser stack(rights);
  warm(stack.alice, allowed + " a:1");
  CHECK_THAT(stack.alice(refused + " a:1"), StartsWith("-NOPERM"));
}

TEST_CASE_METHOD(WithUser, "revoked rights reach the cache") {
  warm(alice, "GET a:1");
  const auto is_refused = [&] { return alice("GET a:1").starts_with("-NOPERM"); };
  SECTION("at once through Nearside") {
    client("ACL SETUSER alice -get");
    CHECK(is_refused());
  }
  SECTION("in a transaction") {
    client.pipeline({"MULTI", "ACL SETUSER alice resetkeys", "EXEC"});
    CHECK(is_refused());
  }
  SECTION("directly") {
    redis("ACL SETUSER alice -@all +@write");
    CHECK(eventually(is_refused));
  }
}

TEST_CASE("a right that came and went between two looks does not live on in the cache",
          "[simulated]") {
  const auto [usual, grant, read] = GENERATE(table<std::string, std::string, std::string>(
      {{"~a:* +@all", "~b:*", "GET b:1"},
       {"~a:* +@all", "allkeys", "MGET a:1 b:1"},
       {"~a:* +@all -acl", "%R~b:*", "GET b:1"},
       {"~* +@all -strlen", "+strlen", "STRLEN b:1"},
       {"~* +@all -@string +get -acl", "+@read", "GETRANGE a:1 0 -1"},
       {"~a:* +@all '(~b:* +pttl +strlen)'", "'(~b:* +get)'", "GET b:1"},
       {"~a:* +@all '(~b:* +@all)'", "~b:*", "SINTER a:set b:set"}}));
  CAPTURE(usual, grant);
  WithUser stack(usual);
  warm(stack.alice, "GET a:1");
  for (int round = 0; round < 3; ++round) {
    if (read.starts_with("SINTER")) {
      for (const char* alone : {"SINTER a:set", "SINTER b:set"}) warm(stack.alice, alone);
    }
    REQUIRE(stack.redis("ACL SETUSER alice " + grant) == ok);
    for (int i = 0; i < 3; ++i) REQUIRE_THAT(stack.alice(read), !StartsWith("-"));
    REQUIRE(stack.redis("ACL SETUSER alice reset on >pw " + usual) == ok);
    sim::sleep_for(1500ms);
    CHECK_THAT(stack.alice(read), StartsWith("-NOPERM"));
  }
}

TEST_CASE("a key that no known pattern allows is not cached, however brief the right was",
          "[simulated]") {
  sim::world().network().weather.latency = 1ms;
  WithUser stack(GENERATE("~a:* +@all", "~a:* +@all -acl"));
  warm(stack.alice, "GET a:1");
  for (int round = 0; round < 3; ++round) {
    stack.redis("ACL SETUSER alice ~b:*");
    stack.alice.send({"GET b:1"});
    sim::sleep_for(1500us);  // so that this reaches Redis just behind the read
    stack.redis("ACL SETUSER alice resetkeys ~a:*");
    REQUIRE(stack.alice.read() == bulk("theirs"));
    CHECK_THAT(stack.alice("GET b:1"), StartsWith("-NOPERM"));
  }
}

TEST_CASE("many new kinds of read share one look at the user's rights", "[simulated]") {
  std::string patterns;
  std::string mget = "MGET";
  for (int i = 0; i < 100; ++i) {
    patterns += " ~" + std::to_string(i) + ":*";
    mget += ' ' + std::to_string(i) + ":k";
  }
  WithUser stack("~a:* +@all" + patterns);
  warm(stack.alice, "GET a:1");
  const auto before = stack.redis.calls("acl|getuser");
  stack.alice.pipeline({mget, "PING"});
  sim::sleep_for(1ms);
  CHECK(stack.redis.calls("acl|getuser") == before + 1);
}

TEST_CASE("reads like those before cost no further look at the user's rights", "[simulated]") {
  WithUser stack(GENERATE("~* +@all", "~a:* ~b:* +@all -flushall", "~a:* ~b:* +@all -acl"));
  const auto looks_after_reading = [&](int from, int to) {
    for (int i = from; i < to; ++i)
      stack.alice.pipeline({"GET a:" + std::to_string(i), "STRLEN b:" + std::to_string(i)});
    return stack.redis.calls("acl|getuser");
  };
  const auto before = looks_after_reading(0, 5);
  CHECK(looks_after_reading(5, 200) == before);
}

TEST_CASE("a user who may not track or ask for TTLs is forwarded without caching") {
  const std::string rights = GENERATE("~* +@read +@write", "~* +@all -pttl");
  WithUser stack(rights);
  for (int i = 0; i < 3; ++i) CHECK(stack.alice("GET a:1") == bulk("mine"));
  CHECK(stack.alice.pipeline({"SET a:1 new", "MGET a:1"}).back() == array({bulk("new")}));
  CHECK(stack.redis.calls("get") == 3);
  CHECK(stack.nearside.stat("entries") == 0);
  CHECK(count_of(stack.nearside.log(), "without caching: user 'alice'") == 1);
}

TEST_CASE("clients run as the URL's user and start in its database") {
  Redis redis({"--requirepass", "pw"});
  redis.direct().pipeline(
      {"AUTH pw", "ACL SETUSER app on >p@ss ~* +@all", "SELECT 4", "SET k four"});
  const Nearside nearside(redis.url("app:p%40ss@") + "/4");
  CHECK(
      nearside.connect().pipeline({"ACL WHOAMI", "GET k", "SELECT 0", "GET k", "RESET", "GET k"}) ==
      Strings{bulk("app"), bulk("four"), ok, nil, "+RESET\r\n", bulk("four")});

  const Nearside wrong(redis.url("app:hunter2@"));
  CHECK_THAT(wrong.connect()("GET k"),
             Contains("the login in upstream.url was refused: WRONGPASS"));
  CHECK_THAT(wrong.log(), !Contains("hunter2"));
}

TEST_CASE("with auth.password Nearside checks clients itself") {
  Redis redis({"--requirepass", "upstream"});
  Nearside nearside(redis.url(":upstream@"), {"auth.password=local"});
  nearside.login = "AUTH local";
  Conn client = nearside.connect();
  for (const char* line : {"GET k", "CACHE.STATS", "NOSUCH", "HELLO 3"})
    CHECK_THAT(client(line), StartsWith("-NOAUTH"));
  for (const char* line : {"AUTH upstream", "AUTH bob local", "HELLO 3 AUTH default upstream"}) {
    CHECK_THAT(client(line), StartsWith("-WRONGPASS"));
  }
  CHECK(client.pipeline({"AUTH local", "SET k v", "RESET", "GET k"}) ==
        Strings{ok, ok, "+RESET\r\n", no_auth});
  CHECK_THAT(client("HELLO 3 AUTH default local"), StartsWith("%7"));
  CHECK(client("GET k") == bulk("v"));
  CHECK_THAT(nearside.connect()("DEL 1 2 3 4 5 6 7 8 9 10"),
             Contains("unauthenticated multibulk length"));
}

TEST_CASE_METHOD(Stack, "a login keeps its client's database, even if it may not SELECT") {
  redis("ACL SETUSER app on >pw ~* +@all -select");
  redis.connect().pipeline({"SET k zero", "SELECT 3", "SET k three"});
  CHECK(client.pipeline({"SELECT 3", "AUTH app pw", "GET k", "ACL WHOAMI", "BLPOP k 1"}) ==
        Strings{ok, ok, bulk("three"), bulk("app"), redis("BLPOP k 1")});
  CHECK_THAT(client("SELECT 0"), StartsWith("-NOPERM"));
  CHECK(warm(client, "GET k") == bulk("three"));
  redis.connect().pipeline({"SELECT 3", "SET k new"});
  CHECK(eventually([&] { return client("GET k") == bulk("new"); }));

  // With no way into the database, a command must not run in another.
  redis("CONFIG SET requirepass secret");
  redis("CLIENT KILL USER app");
  CHECK_THAT(client("SET k lost"), StartsWith("-ERR nearside"));
  CHECK_THAT(client("SET k lost"), Contains("NOPERM") && Contains("the command was not sent"));
  CHECK(redis("GET k") == bulk("zero"));
}

}  // namespace nearside::test
