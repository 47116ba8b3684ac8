// What a script, a function or a module returns is never taken for the server's word.
#include <poll.h>

#include "nearside/upstream/slot.hpp"
#include "simulator/network.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

constexpr const char* count_and_fail =
    "redis.call('INCR', KEYS[1]) return redis.error_reply(ARGV[1])";

}  // namespace

TEST_CASE("a made-up redirect is its command's reply, and changes nothing", "[simulated]") {
  Cluster cluster(false, {"--loadmodule", NEARSIDE_TEST_MODULE});
  const Nearside nearside(cluster[0].url());
  const net::Descriptor stranger = listen_on_loopback();
  const std::string& key = shard_keys[0];
  Conn client = nearside.connect();
  Conn other = nearside.connect();
  client(
      "ACL SETUSER narrow on >pw ~* +incr +eval +evalsha +fcall +multi +exec +own.fail +json.merge "
      "+exists");
  const std::string hash = client.text(fmt::format("SCRIPT LOAD \"{}\"", count_and_fail));
  client.call(
      {"FUNCTION", "LOAD",
       fmt::format("#!lua name=l\nredis.register_function('f', function(KEYS, ARGV) {} end)",
                   count_and_fail)});
  if (GENERATE(false, true)) REQUIRE(client("AUTH narrow pw") == ok);
  // The key stays where it is, but Nearside knows that its slot is moving.
  if (GENERATE(false, true)) {
    cluster[0]("SET " + key + " 0");
    cluster.begin_move(key, 0, 1);
    other(fmt::format("GET {{{}}}absent", key));
  }
  const long long redirects = nearside.stat("redirects");

  Strings errors{"TRYAGAIN Multiple keys request during rehashing of slot",
                 "CLUSTERDOWN The cluster is down", "READONLY no", "NOAUTH no",
                 "ERR Protocol error: no"};
  for (const int port :
       {cluster[0].port(), cluster[1].port(), int{net::local_address(stranger.get()).port}}) {
    for (const char* kind : {"MOVED", "ASK"})
      errors.push_back(fmt::format("{} {} 127.0.0.1:{}", kind, upstream::slot_of(key), port));
  }
  int runs = 0;
  for (const std::string& error : errors) {
    const std::string reply = fmt::format("-{}\r\n", error);
    const std::vector<Strings> commands{{"EVAL", count_and_fail, "1", key, error},
                                        {"EVALSHA", hash, "1", key, error},
                                        {"FCALL", "f", "1", key, error},
                                        {"OWN.FAIL", key, error},
                                        {"JSON.MERGE", key, error, "{}"}};
    for (const Strings& command : commands) {
      CAPTURE(command);
      CHECK(client.call(command) == reply);
      client.write(encode({"MULTI"}) + encode(command) + encode({"EXEC"}));
      CHECK(client.read(3).back() == array({reply}));
      runs += 2;
      REQUIRE(other("GET " + key) == bulk(std::to_string(runs)));
    }
  }
  CHECK(nearside.stat("redirects") == redirects);
  pollfd dialled{stranger.get(), POLLIN, 0};
  CHECK(poll(&dialled, 1, 0) == 0);
}

TEST_CASE("a script follows a move that begins between it and the question ahead", "[simulated]") {
  const auto [keys, question] =
      GENERATE(table<std::string, std::string>({{"1 {b}new", "EXISTS {b}new"},
                                                {"2 {b}new {b}other", "EXISTS {b}new {b}other"},
                                                {"2 {b}new b", "EXISTS {b}new b"}}));
  Cluster cluster(false, {"--cluster-node-timeout", "60000"});
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  client("SET b 1");
  cluster.move_slot("b", 0, 1);
  REQUIRE(client("INCR b") == integer(2));

  const auto links = sim::world().network().links();
  for (const auto& link : links) {
    if (link->end(sim::Link::caller).host().starts_with("sidecar"))
      link->stall(sim::Link::caller, sim::now() + 100ms);
  }
  client.send({"EVAL \"return redis.call('INCR', KEYS[1])\" " + keys});
  sim::sleep_for(1ms);
  const std::string ahead = encode(words(question));
  const auto lane = std::ranges::find_if(links, [&](const auto& link) {
    return link->on_its_way(sim::Link::caller).find(ahead) != std::string::npos;
  });
  REQUIRE(lane != links.end());
  (*lane)->deliver(sim::Link::caller,
                   (*lane)->on_its_way(sim::Link::caller).find(ahead) + ahead.size());
  sim::sleep_for(1ms);
  cluster.begin_move("b", 1, 2);
  sim::sleep_for(200ms);
  cluster.finish_move("b", 1, 2);
  CHECK(client.read() == integer(1));
}

TEST_CASE("scripts and modules follow real redirects through a slot move", "[simulated]") {
  Cluster cluster(false, {"--loadmodule", NEARSIDE_TEST_MODULE});
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  client("ACL SETUSER narrow on >pw ~* +incr +eval +own.put +asking");
  const bool is_narrow = GENERATE(false, true);
  if (is_narrow) REQUIRE(client("AUTH narrow pw") == ok);
  const std::string both =
      "EVAL \"redis.call('INCR', KEYS[2]) return redis.call('INCR', KEYS[1])\" 2 {b}x {b}y";
  CHECK(client(both) == integer(1));

  cluster.begin_move("b", 0, 1);
  cluster.move_key("{b}x", 0, 1);
  SECTION("one key has moved") {
    CHECK(client("EVAL \"return redis.call('INCR', KEYS[1])\" 1 {b}x") == integer(2));
    CHECK(client("OWN.PUT {b}new v") == ok);
    cluster.finish_move("b", 0, 1);
    CHECK(client(both) == integer(3));
  }
  SECTION("the other follows while the script waits") {
    client.send({both});
    REQUIRE(eventually([&] { return nearside.stat("redirects") > 1; }));
    cluster.move_key("{b}y", 0, 1);
    CHECK(client.read() == integer(2));
  }
  SECTION("the move ends unnoticed") {
    cluster.finish_move("b", 0, 1);
    CHECK(client("OWN.PUT {b}new v") == ok);
    CHECK(client(both) == integer(2));
  }
}

TEST_CASE("a script that is paused on its way follows its key to the next node", "[simulated]") {
  Cluster cluster(false);
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  client("SET {b}x 0");
  cluster.begin_move("b", 0, 1);
  client("GET {b}absent");
  // The question ahead of it is a read, and passes.
  REQUIRE(cluster[0]("CLIENT PAUSE 100000 WRITE") == ok);
  client.send({"EVAL \"return redis.call('INCR', KEYS[1])\" 1 {b}x"});
  REQUIRE(
      eventually([&] { return field(cluster[0].direct().text("INFO"), "blocked_clients") == 1; }));
  cluster[0].direct().pipeline(
      {"CLIENT UNPAUSE", fmt::format("MIGRATE 127.0.0.1 {} {{b}}x 0 5000", cluster[1].port())});
  CHECK(client.read() == integer(1));
}

TEST_CASE("a script that deletes its one key cannot make up a TRYAGAIN", "[simulated]") {
  Cluster cluster(false);
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  client("SET {b}x 0");
  cluster.begin_move("b", 0, 1);
  CHECK(client(
            "EVAL \"redis.call('DEL', KEYS[1]) return redis.error_reply('TRYAGAIN no')\" 1 {b}x") ==
        "-TRYAGAIN no\r\n");
  CHECK(nearside.stat("redirects") == 0);
}

TEST_CASE_METHOD(Stack, "a script's error does not close a client that wants no replies",
                 "[simulated]") {
  client.send(
      {"CLIENT REPLY SKIP", "EVAL \"return redis.error_reply('ERR nearside: no')\" 0", "PING"});
  CHECK(client.read() == "+PONG\r\n");
  CHECK(client("SET k v") == ok);
}

TEST_CASE_METHOD(Stack, "a script's error costs the others no hit, and Redis no connection",
                 "[simulated]") {
  redis("SET k v");
  Conn other = nearside.connect();
  warm(other, "GET k");
  REQUIRE(eventually([&] { return nearside.stat("pool_spares") >= 4; }));
  const long long misses = nearside.stat("misses");
  for (const char* error :
       {"BUSY job is running", "LOADING", "MASTERDOWN", "READONLY", "NOAUTH", "EXECABORT"}) {
    for (const char* name : {"EVAL", "EVAL_RO"}) {
      CHECK_THAT(client.call({name, "return redis.error_reply(ARGV[1] .. ' x')", "0", error}),
                 StartsWith(std::string("-") + error));
      CHECK(other("GET k") == bulk("v"));
    }
  }
  // Each connection that Nearside has opened is still there, so none was just for a look.
  const std::string info = redis.direct().text("INFO");
  CHECK(field(info, "total_connections_received") == field(info, "connected_clients"));
  CHECK(nearside.stat("misses") == misses);
}

TEST_CASE_METHOD(Stack, "a script that says EXECABORT does not end its client's WATCH",
                 "[simulated]") {
  CHECK(client("WATCH k") == ok);
  CHECK(client("EVAL \"return redis.error_reply('EXECABORT no')\" 0") == "-EXECABORT no\r\n");
  redis("SET k changed");
  CHECK(client.pipeline({"MULTI", "SET k mine", "EXEC"}).back() == "*-1\r\n");
}

}  // namespace nearside::test
