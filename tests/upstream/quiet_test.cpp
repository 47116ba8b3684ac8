// What an idle or a busy sidecar costs Redis, and that the promises hold after a quiet spell.
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

// The commands that each primary runs while `act` is called again and again, a second.
std::vector<double> commands_a_second(Deployment& redis, Duration span,
                                      const std::function<void()>& act) {
  std::vector<double> rates;
  const Time began = read_clock();
  for (Redis* node : redis.primaries())
    rates.push_back(static_cast<double>(node->info("total_commands_processed") + 1));
  REQUIRE(eventually([&] { return act(), read_clock() > began + span; }));
  auto rate = rates.begin();
  for (Redis* node : redis.primaries()) {
    *rate = (static_cast<double>(node->info("total_commands_processed")) - *rate) /
            std::chrono::duration<double>(read_clock() - began).count();
    ++rate;
  }
  return rates;
}

// A lane stops asking about its user's rights when it goes quiet.
void await_quiet(Redis& node) {
  long long calls = -1;
  Time changed;
  REQUIRE(eventually([&] {
    if (const long long now = node.calls("acl|getuser"); std::exchange(calls, now) != now)
      changed = read_clock();
    return read_clock() > changed + 2s;
  }));
}

void reassign(Cluster& cluster, const std::string& key, std::size_t from, std::size_t to) {
  const std::string slot = std::to_string(cluster[0].direct().number("CLUSTER KEYSLOT " + key));
  const std::string heir = cluster[to].direct().text("CLUSTER MYID");
  cluster[from]("CLUSTER DELSLOTS " + slot);
  for (const std::size_t node : {to, from, 3 - to - from})
    cluster[node](fmt::format("CLUSTER SETSLOT {} NODE {}", slot, heir));
  cluster[to]("CLUSTER BUMPEPOCH");
}

}  // namespace

TEST_CASE("a busy sidecar sends each node five commands a second at most, and a quiet one one",
          "[simulated]") {
  Deployment redis(Deployment::Kind::cluster);
  const Nearside nearside(redis.url());
  Conn client = nearside.connect();
  client("MSET a 1 b 2 c 3");
  const auto read = [&] { client.pipeline({"GET a", "GET b", "GET c"}); };
  commands_a_second(redis, 10s, read);
  const long long listings = redis.primaries()[0]->calls("cluster|nodes");
  for (const double rate : commands_a_second(redis, 8s, read)) CHECK(rate <= 5);
  CHECK(redis.primaries()[0]->calls("cluster|nodes") <= listings + 3);

  await_quiet(*redis.primaries()[0]);
  for (const double rate : commands_a_second(redis, 9s, [] {})) CHECK(rate <= 1);
  const long long misses = nearside.stat("misses");
  read();
  CHECK(nearside.stat("misses") == misses);
}

TEST_CASE_METHOD(Stack, "a pipeline of scripts needs no PING behind each", "[simulated]") {
  warm(client, "GET k");
  const long long pings = redis.calls("ping");
  Strings lines(500, "EVAL \"return redis.call('INCR', 'k')\" 0");
  lines.emplace_back("GET k");
  CHECK(client.pipeline(lines).back() == bulk("500"));
  CHECK(redis.calls("ping") < pings + 100);
}

TEST_CASE("after a quiet spell, the first read heeds rights and passwords that changed meanwhile",
          "[simulated]") {
  Stack stack({rule("bloom: true")});
  auto& [redis, nearside, client] = stack;
  Conn user = nearside.connect();
  Conn other = nearside.connect();
  redis.direct().pipeline(
      {"SET k v", "ACL SETUSER u on >pw ~* +@all", "ACL SETUSER o on >pw ~* +@all"});
  user("AUTH u pw");
  other("AUTH o pw");
  warm(user, "GET k");
  warm(other, "GET k");
  client("PING");
  await_quiet(redis);
  redis.direct().pipeline(
      {"ACL SETUSER u resetkeys", "ACL SETUSER o resetkeys", "CONFIG SET requirepass new"});
  CHECK_THAT(user("GET k"), StartsWith("-NOPERM"));
  CHECK_THAT(other("GET absent"), StartsWith("-NOPERM"));
  redis.direct().send({"DEBUG SLEEP 0.6"});
  CHECK_THAT(nearside.connect()("SET k theirs"), StartsWith("-NOAUTH"));
  CHECK(redis.direct().read() == ok);
  CHECK(client("GET k") == bulk("v"));
  nearside.login = "AUTH new";
}

TEST_CASE_METHOD(Stack, "a script's reply does not wait for a paused write behind it",
                 "[simulated]") {
  client("GET k");
  redis("CLIENT PAUSE 100000 WRITE");
  client.send({"EVAL \"#!lua flags=no-writes\\nreturn 1\" 0", "SET k v"});
  CHECK(client.read() == integer(1));
  redis("CLIENT UNPAUSE");
  CHECK(client.read() == ok);
}

TEST_CASE("with stale_if_error, a quiet sidecar still learns of rights before an outage",
          "[simulated]") {
  Stack stack({rule("stale_if_error: 1h")});
  auto& [redis, nearside, client] = stack;
  redis.direct().pipeline({"SET k secret", "ACL SETUSER u on >pw ~* +@all"});
  Conn control = nearside.connect();  // it keeps its rights
  client("AUTH u pw");
  for (Conn* each : {&client, &control}) warm(*each, "GET k");
  sim::sleep_for(7s);
  redis("ACL SETUSER u resetkeys");
  REQUIRE(eventually([&] { return stack.nearside.stat("entries") == 1; }));
  redis.stop();
  CHECK_THAT(client("GET k"), StartsWith("-ERR nearside") && Contains("the command was not sent"));
  CHECK(control("GET k") == bulk("secret"));
}

TEST_CASE("a quiet sidecar subscribes again to a sentinel that has dropped it", "[simulated]") {
  SentinelSet set;
  const Nearside nearside(set.url());
  await_quiet(set.primary);
  for (Redis& sentinel : set.sentinels) CHECK(sentinel("CLIENT KILL TYPE pubsub") != integer(0));
  CHECK(eventually(
      [&] { return count_of(set.sentinels[0].direct().text("CLIENT LIST"), "psub=4") == 1; }));
}

TEST_CASE(
    "a slot that is reassigned without its keys is seen, by a quiet sidecar at its first read",
    "[simulated]") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  client("MSET b old c old");
  warm(client, "GET b");
  warm(client, "GET c");
  await_quiet(cluster[0]);
  reassign(cluster, "b", 0, 2);
  CHECK(client("GET b") == nil);
  warm(client, "GET c");
  reassign(cluster, "c", 1, 2);
  CHECK(eventually([&] { return client("GET c") == nil; }));
}

}  // namespace nearside::test
