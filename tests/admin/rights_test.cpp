// Who may run which CACHE.* command, and that no user can take the cache from the others.
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

const Strings admin_commands{"CACHE.MODE serve", "CACHE.CONFIG RELOAD", "CACHE.CONFIG GET listen",
                             "CACHE.SNAPSHOT", "CACHE.QUEUE DROP k"};

Conn log_in_as(const Nearside& nearside, const std::string& user) {
  Conn conn = nearside.connect();
  REQUIRE(conn(fmt::format("AUTH {} pw", user)) == ok);
  return conn;
}

bool is_refused(const std::string& reply) {
  return reply.starts_with("-NOPERM");
}

}  // namespace

TEST_CASE("commands about the process need the right to write nearside:admin", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url());
  const std::vector<std::pair<std::string, bool>> users{
      {"-@all", false},     {"~app:* +@all", false},        {"%R~* +@all", false},
      {"~* +@read", false}, {"~* +@all -@dangerous", true}, {"%W~nearside:admin +set", true}};
  for (const auto& [rights, is_admin] : users) {
    nearside.connect()("ACL SETUSER u reset on >pw " + rights);
    Conn user = log_in_as(nearside, "u");
    for (const std::string& command : admin_commands) {
      const std::string reply = user(command);
      CAPTURE(rights, command, reply);
      CHECK(is_refused(reply) != is_admin);
      CHECK(count_of(reply, "'nearside:admin'") == (is_admin ? 0U : 1U));
    }
    CHECK(user("CACHE.MODE") == bulk("serve"));
  }
  CHECK(redis.keys() == 0);
}

TEST_CASE_METHOD(Stack, "a user's write takes a key from the others' cache only if Redis allows it",
                 "[simulated]") {
  redis("ACL SETUSER u on >pw ~own:* +@all -acl");
  redis("MSET k v own:k v");
  Conn user = log_in_as(nearside, "u");
  warm(client, "GET k");
  const long long misses = nearside.stat("misses");
  for (const char* write : {"DEL k", "MSET own:x 1 k 2", "CACHE.INVALIDATE KEY k", "EXPIRE k 1"}) {
    CAPTURE(write);
    CHECK(is_refused(user(write)));
    CHECK(client("GET k") == bulk("v"));
  }
  CHECK(user.pipeline({"MULTI", "DEL k", "EXEC"}).back().starts_with("-EXECABORT"));
  CHECK(client("GET k") == bulk("v"));
  CHECK(nearside.stat("misses") == misses);

  for (const char* value : {"1", "2", "3"}) {
    warm(client, "GET own:k");
    warm(user, "GET own:k");
    CHECK(user.pipeline({fmt::format("SET own:k {}", value), "GET own:k"}).back() == bulk(value));
    CHECK(client("GET own:k") == bulk(value));
  }
}

TEST_CASE("the user of upstream.url, and a client with auth.password, need no such right") {
  Redis redis;
  redis("ACL SETUSER app on >pw ~app:* +@all");
  const Nearside with_login(redis.url("app:pw@"));
  CHECK(with_login.connect()("CACHE.MODE off") == ok);
  CHECK(log_in_as(with_login, "app")("CACHE.MODE serve") == ok);

  redis("ACL SETUSER default resetkeys");
  Nearside with_password(redis.url(), {"auth.password=pw"});
  with_password.login = "AUTH pw";
  CHECK(log_in_as(with_password, "default")("CACHE.MODE off") == ok);
  CHECK(is_refused(Nearside(redis.url()).connect()("CACHE.MODE off")));
}

TEST_CASE_METHOD(Stack, "a command on a key needs the right to GET or SET it") {
  redis("ACL SETUSER u on >pw ~own:* %R~read:* +@all -@dangerous");
  Conn user = log_in_as(nearside, "u");
  for (const std::string key : {"own:k", "read:k", "other:k"}) {
    CAPTURE(key);
    for (const char* form : {"CACHE.GET {} LOCAL", "CACHE.INSPECT {}", "CACHE.EVICT KEY own:k {}"})
      CHECK(is_refused(user(fmt::format(fmt::runtime(form), key))) == (key == "other:k"));
    for (const char* options : {"LOCAL", "LOCAL PRIORITY critical", "PRIORITY critical"})
      CHECK(is_refused(user(fmt::format("CACHE.SET {} v {}", key, options))) == (key != "own:k"));
  }
  CHECK(user.pipeline({"MULTI", "CACHE.MODE off", "SET own:k ran", "EXEC"})
            .back()
            .starts_with("-EXECABORT"));
}

TEST_CASE_METHOD(Stack, "a right that Redis takes away is lost here") {
  redis.connect().pipeline({"ACL SETUSER u on >pw ~* +@all -@dangerous", "SET k v"});
  client("PING");
  Conn user = log_in_as(nearside, "u");
  REQUIRE(user.pipeline({"CACHE.MODE serve", "CACHE.SET k v LOCAL"}) == Strings{ok, ok});
  warm(user, "GET k");
  SECTION("with its keys") {
    redis("ACL SETUSER u resetkeys");
    for (const char* command : {"CACHE.MODE serve", "CACHE.GET k LOCAL", "GET k"})
      CHECK(eventually([&] { return is_refused(user(command)); }));
  }
  SECTION("with its user") {
    redis("ACL DELUSER u");
    const std::string command = GENERATE("CACHE.MODE serve", "CACHE.GET k LOCAL", "CACHE.STATS");
    CHECK(eventually([&] { return user(command).starts_with("-WRONGPASS"); }));
    CHECK(user.read() == closed);
  }
}

TEST_CASE_METHOD(Stack, "during an outage Redis's last verdict holds") {
  for (const char* user : {"admin on >pw ~*", "unasked on >pw ~*", "app on >pw ~app:*"})
    redis(fmt::format("ACL SETUSER {} +@all -@dangerous", user));
  Conn admin = log_in_as(nearside, "admin");
  Conn unasked = log_in_as(nearside, "unasked");
  Conn app = log_in_as(nearside, "app");
  for (Conn* each : {&admin, &app}) each->pipeline({"CACHE.MODE serve", "CACHE.SET app:k v LOCAL"});
  redis.stop();
  REQUIRE(eventually([&] { return count_of(client("CACHE.HEALTH"), "status:down") == 1; }));
  CHECK(admin("CACHE.MODE observe") == ok);
  CHECK(client("CACHE.MODE serve") == ok);
  CHECK(is_refused(app("CACHE.MODE off")));
  CHECK(app("CACHE.SET app:other v LOCAL") == ok);
  CHECK_THAT(unasked("CACHE.MODE off"), StartsWith("-NOPERM") && Contains("cannot be asked"));
}

TEST_CASE("what a client sets before Redis is up lasts only if Redis would have let it",
          "[simulated]") {
  Redis redis;
  redis.stop();
  Nearside nearside(redis.url());
  Conn client = nearside.connect();
  CHECK(client.pipeline({"CACHE.SET k v LOCAL", "CACHE.MODE off"}) == Strings{ok, ok});
  SECTION("Redis wants a password") {
    redis.add_options({"--requirepass", "pw"});
    redis.start();
    nearside.login = "AUTH pw";
    CHECK(eventually([&] { return count_of(nearside.log(), "CACHE.MODE is undone") == 1; }));
    CHECK(client.pipeline({"AUTH pw", "CACHE.MODE"}) == Strings{ok, bulk("serve")});
    CHECK(nearside.stat("entries") == 0);
  }
  SECTION("the default user lacks the right") {
    redis.add_options({"--user", "default", "on", "nopass", "~app:*", "+@all"});
    redis.start();
    CHECK(eventually([&] { return client("CACHE.MODE") == bulk("serve"); }));
  }
  SECTION("anyone may do anything") {
    redis.start();
    REQUIRE(eventually([&] { return client("PING") == pong; }));
    CHECK(client.pipeline({"CACHE.GET k LOCAL", "CACHE.MODE"}) == Strings{bulk("v"), bulk("off")});
  }
}

TEST_CASE("a flood of LOCAL values or priorities leaves the others their hits") {
  const std::string policy = GENERATE("auto", "lru");
  Stack stack({"cache.max_memory=4MiB", "cache.policy=" + policy});
  stack.redis("ACL SETUSER u on >pw ~* +@all");
  Strings reads;
  for (int i = 0; i < 200; ++i) reads.push_back(fmt::format("GET k{}", i));
  for (int i = 0; i < 3; ++i) stack.client.pipeline(reads);
  stack.client("CACHE.SET mine v LOCAL");

  Conn user = log_in_as(stack.nearside, "u");
  const std::string options = GENERATE("LOCAL PRIORITY critical", "LOCAL", "PRIORITY critical");
  CAPTURE(policy, options);
  const std::string value(4000, 'v');
  for (int batch = 0; batch < 20; ++batch) {
    Strings flood;
    for (int i = 0; i < 100; ++i)
      flood.push_back(fmt::format("CACHE.SET flood:{}:{} {} {}", batch, i, value, options));
    CHECK(user.pipeline(flood) == Strings(flood.size(), ok));
    for (int i = 0; i < 100; ++i)
      flood[static_cast<std::size_t>(i)] = fmt::format("GET flood:{}:{}", batch, i);
    if (!options.starts_with("LOCAL")) user.pipeline(flood);
    const long long hits = stack.nearside.stat("hits");
    stack.client.pipeline(reads);
    CHECK(stack.nearside.stat("hits") - hits >= 180);
    CHECK(stack.client("CACHE.GET mine LOCAL") == bulk("v"));
  }
}

TEST_CASE("commands that Redis refuses cost the others no entry") {
  Stack stack({GENERATE(rule("consistency: causal"), rule("consistency: ttl"))});
  stack.redis.connect().pipeline({"ACL SETUSER u on >pw -@all", "SET k v"});
  Conn user = log_in_as(stack.nearside, "u");
  warm(stack.client, "GET k");
  for (const char* command : {"SWAPDB 0 1", "FLUSHALL", "ACL SETUSER default on",
                              "CONFIG SET requirepass x", "ACL LOAD"}) {
    CAPTURE(command);
    CHECK(is_refused(user(command)));
    const long long hits = stack.nearside.stat("hits");
    CHECK(stack.client("GET k") == bulk("v"));
    CHECK(stack.nearside.stat("hits") == hits + 1);
  }
}

}  // namespace nearside::test
