// upstream.cross_slot: what spans slots runs in parts.
#include <random>

#include <fmt/format.h>

#include "nearside/resp/reader.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

const std::string crossed = "-CROSSSLOT Keys in request don't hash to the same slot\r\n";

struct Splitting {
  // Until it has looked at its keys and found nothing.
  void block(Conn& conn, const std::string& line) {
    const long long looks = cluster.calls("type");
    conn.send({line});
    REQUIRE(eventually([&] { return cluster.calls("type") >= looks + 2; }));
  }

  Cluster cluster;
  Nearside nearside{cluster[0].url(), {"upstream.cross_slot=split"}};
  Conn client = nearside.connect();
};

std::vector<std::string_view> members_of(const std::string& set) {
  auto members = resp::elements_of(set);
  members.push_back(std::string_view(set).substr(0, 1));
  std::ranges::sort(members);
  return members;
}

}  // namespace

TEST_CASE("by default what spans slots is refused, and the log names the setting once",
          "[simulated]") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  CHECK(client.pipeline({"MULTI", "SET a 1", "SET b 1", "DISCARD", "BLPOP a b 1", "SUNION a b"}) ==
        Strings{ok, queued, crossed, ok, crossed, crossed});
  CHECK(count_of(nearside.log(), "upstream.cross_slot") == 1);
}

TEST_CASE_METHOD(Splitting, "transactions and pops across slots give what one Redis gives",
                 "[simulated]") {
  Redis twin;
  const std::string hello = GENERATE("HELLO 2", "HELLO 3");
  client(hello);
  twin(hello);
  const Strings queueable{"SET @ v",
                          "GET @",
                          "INCR @",
                          "MGET @ @ @",
                          "MSET @ 1 @ 2",
                          "DEL @ @",
                          "EXISTS @ @",
                          "PING",
                          "ECHO e",
                          "RPUSH l@ x y",
                          "ZADD z@ 1 m 2.5 n",
                          "ZRANGE z@ 0 -1 WITHSCORES",
                          "LPOP l@ 2",
                          "PUBLISH c m"};
  const Strings pops{"BLPOP l@ l@ l@ 0.001",
                     "BRPOP l@ l@ 0.001",
                     "BZPOPMIN z@ z@ 0.001",
                     "BZPOPMAX z@ z@ 0.001",
                     "LMPOP 2 l@ l@ LEFT COUNT 2",
                     "ZMPOP 2 z@ z@ MAX",
                     "BLMPOP 0.001 2 l@ l@ RIGHT",
                     "BZMPOP 0.001 2 z@ z@ MIN COUNT 3",
                     "BLPOP l@ z@ 0.001",
                     "BLPOP la lb -1",
                     "BLPOP la lb x",
                     "BLPOP la lb +0.001",
                     "LMPOP 2 la lb SIDEWAYS"};
  std::mt19937 random(7);
  const auto pick = [&](const Strings& lines) {
    std::string line = lines[random() % lines.size()];
    for (char& c : line) c = c == '@' ? static_cast<char>('a' + random() % 5) : c;
    return line;
  };
  twin("CONFIG SET hz 500");
  client("CONFIG SET hz 500");
  for (int round = 0; round < 150; ++round) {
    Strings lines{"MULTI"};
    while (random() % 6 != 0) lines.push_back(pick(queueable));
    lines.insert(lines.end(), {"EXEC", pick(pops), pick(queueable)});
    CAPTURE(lines);
    REQUIRE(client.pipeline(lines) == twin.direct().pipeline(lines));
  }
}

TEST_CASE_METHOD(Splitting, "sets in several slots are merged", "[simulated]") {
  Redis twin;
  const std::string hello = GENERATE("HELLO 2", "HELLO 3");
  const Strings setup{
      hello,        "SADD a 1 2 3 4 5", "SADD {a}2 1 2 3 9", "SADD b 2 3 4 6", "SADD {b}2 5",
      "SADD c 3 7", "SET s v"};
  client.pipeline(setup);
  twin.direct().pipeline(setup);
  for (const char* name : {"SUNION ", "SINTER ", "SDIFF "}) {
    for (const char* keys :
         {"a b", "a b c {a}2", "a b {b}2", "a b c {b}2 {a}2", "a none", "none a"}) {
      const std::string line = std::string(name) + keys;
      CAPTURE(line);
      const std::string ours = client(line);
      const std::string theirs = twin(line);
      CHECK(members_of(ours) == members_of(theirs));
    }
    CHECK_THAT(client(std::string(name) + "a s"), StartsWith("-WRONGTYPE"));
  }
}

TEST_CASE("JSON.MGET is merged in the order of its keys", "[simulated]") {
  Cluster cluster(false, {"--loadmodule", NEARSIDE_TEST_MODULE});
  const Nearside nearside(cluster[0].url(), {"upstream.cross_slot=split"});
  Conn client = nearside.connect();
  client.pipeline({"JSON.SET a $ 1", "JSON.SET b $ 2", "JSON.SET {a}2 $ 3"});
  CHECK(client("JSON.MGET a b {a}2 $") == array({bulk("1"), bulk("2"), bulk("3")}));
}

TEST_CASE_METHOD(Splitting, "what is not safe in parts is still refused", "[simulated]") {
  for (const char* line : {"EVAL 'return 1' 2 a b", "RENAME a b", "LMOVE a b LEFT LEFT",
                           "MSETNX a 1 b 1", "SUNIONSTORE a b c"}) {
    CHECK(client(line) == crossed);
    CHECK(client.pipeline({"MULTI", line, "DISCARD"})[1] == crossed);
  }
  CHECK(client.pipeline({"WATCH a", "MULTI", "SET a 1", "SET b 1", "DISCARD"})[3] == crossed);
}

TEST_CASE_METHOD(Splitting, "a transaction whose part fails says which parts ran, and stops",
                 "[simulated]") {
  client("PING");
  cluster[1]("ACL SETUSER default -incr");
  const std::string reply =
      client.pipeline({"MULTI", "SET b 1", "INCR c", "SET a 1", "SET {b}2 1", "EXEC"}).back();
  CHECK_THAT(
      reply,
      StartsWith("-ERR nearside: only 1 of the transaction's 3 parts ran, with commands 1, 4.") &&
          Contains("with commands 2, failed") && Contains("NOPERM"));
  CHECK(client("MGET b {b}2 a") == array({bulk("1"), bulk("1"), nil}));
  CHECK_THAT(client.pipeline({"MULTI", "INCR c", "SET a 1", "EXEC"}).back(),
             StartsWith("-EXECABORT"));
}

TEST_CASE_METHOD(Splitting, "a blocked pop takes one element, and none for a client that has left",
                 "[simulated]") {
  Conn leaver = nearside.connect();
  block(leaver, "BLPOP a b 0");
  leaver.write(repeat(encode({"PING"}), 20'000));
  leaver.close();
  REQUIRE(eventually([&] { return nearside.stat("clients") == 2; }));
  block(client, "BLPOP a b 0");
  cluster[2]("SET a text");
  cluster[0]("RPUSH b 1 2");
  CHECK(client.read() == array({bulk("b"), bulk("1")}));
  CHECK(cluster[0]("LLEN b") == integer(1));

  cluster[2]("DEL a");
  block(client, "BRPOP a c 0");
  cluster.move_slot("c", 1, 2);
  cluster[2]("RPUSH c moved");
  CHECK(client.read() == array({bulk("c"), bulk("moved")}));
}

TEST_CASE_METHOD(Splitting, "a pop across slots ends as a blocked command does in Redis",
                 "[simulated]") {
  Conn other = nearside.connect();
  SECTION("CLIENT UNBLOCK") {
    const std::string id = client.text("CLIENT ID");
    block(client, "BLPOP a b 0");
    CHECK(other("CLIENT UNBLOCK " + id + " ERROR") == integer(1));
    CHECK_THAT(client.read(), StartsWith("-UNBLOCKED"));
  }
  SECTION("a half-close, with an element there") {
    other("RPUSH b x");
    client.send({"BLPOP a b 0"});
    client.half_close();
    CHECK(client.read() == array({bulk("b"), bulk("x")}));
  }
  SECTION("a close while writes are paused") {
    other("RPUSH b x");
    cluster[0]("CLIENT PAUSE 60000 WRITE");
    block(client, "BLPOP a b 0");
    REQUIRE(eventually([&] { return cluster[0].info("blocked_clients") == 1; }));
    client.close();
    REQUIRE(eventually([&] { return cluster[0].info("blocked_clients") == 0; }));
    cluster[0]("CLIENT UNPAUSE");
    CHECK(other("LLEN b") == integer(1));
  }
  SECTION("the user's rights are those to the command") {
    client("ACL SETUSER pops on nopass ~* +blpop +@connection");
    client("ACL SETUSER calm on nopass ~* +@all -@blocking");
    CHECK_THAT(other.pipeline({"AUTH calm x", "BLPOP a b 0"}).back(), StartsWith("-NOPERM"));
    other("AUTH pops x");
    other.send({"BLPOP a b 0"});
    client("RPUSH b x");
    CHECK(other.read() == array({bulk("b"), bulk("x")}));
  }
}

TEST_CASE("rules apply to each part of a transaction across slots", "[simulated]") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url(),
                          {"upstream.cross_slot=split", rule("ttl: 1h, compress: lz4")});
  Conn client = nearside.connect();
  const std::string value(5000, 'v');
  CHECK(client.pipeline({"MULTI", "MSET a 1 b " + value + " {a}2 3", "MGET b {a}2 a", "EXEC"})
            .back() == array({ok, array({bulk(value), bulk("3"), bulk("1")})}));
  CHECK(cluster[0].direct().number("TTL b") > 3000);
  CHECK(cluster[0].direct().number("STRLEN b") < 1000);
}

TEST_CASE_METHOD(Splitting, "many blocked clients get each element once", "[simulated]") {
  std::deque<Conn> workers;
  for (int i = 0; i < 8; ++i)
    workers.emplace_back(nearside.connect()).send(Strings(25, "BRPOP a b c 0"));
  for (std::size_t i = 0; i < 200; ++i)
    cluster[i % 3](fmt::format("LPUSH {} {}", shard_keys[i % 3], i));
  std::set<std::string> popped;
  for (Conn& worker : workers) {
    for (const std::string& reply : worker.read(25)) popped.insert(reply);
  }
  CHECK(popped.size() == 200);
  CHECK(client("EXISTS a b c") == integer(0));
}

}  // namespace nearside::test
