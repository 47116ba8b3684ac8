// No client gets another's reply, whatever the server answers.
#include "nearside/base/text.hpp"
#include "support/look_alike.hpp"
#include "support/servers.hpp"

namespace nearside::test {
namespace {

// Each client's bytes are there when Nearside next looks, so their commands leave in one write.
void send_together(const Nearside& nearside,
                   const std::vector<std::pair<Conn*, std::string>>& commands) {
  nearside.process().freeze();
  for (const auto& [client, line] : commands) client->send({line});
  nearside.process().thaw();
}

}  // namespace

TEST_CASE_METHOD(Stack, "Redis 8: a SET that is answered twice leaves the others their own replies",
                 "[simulated]") {
  redis.connect().pipeline({"SET k old", "SET token:bob secret"});
  Conn bob = nearside.connect();
  Conn counter = nearside.connect();
  Conn direct = redis.connect();
  const std::string typo = "SET k new IFDEQ abc GET";
  direct.send({typo, "PING"});
  const Strings expected = direct.read(3);
  REQUIRE(expected[2] == pong);

  for (int i = 1; i <= 5; ++i) {
    send_together(nearside,
                  {{&client, typo}, {&bob, "CACHE.GET token:bob FRESH"}, {&counter, "INCR hits"}});
    CHECK(bob.read() == bulk("secret"));
    CHECK(counter.read() == integer(i));
    client.send({"PING"});
    CHECK(client.read(3) == expected);
  }

  const Strings transaction{"MULTI", typo, "EXEC", "GET token:bob"};
  direct.send(transaction);
  client.send(transaction);
  CHECK(client.read(5) == direct.read(5));
  CHECK(counter.pipeline({"WATCH k", "INCR hits", "UNWATCH"}) == Strings{ok, integer(6), ok});
}

TEST_CASE("a module's command gives its client as many replies as it does straight from Redis",
          "[simulated]") {
  Stack stack({}, {"--loadmodule", NEARSIDE_TEST_MODULE});
  stack.redis("MSET a 1 b 2");
  if (GENERATE(false, true)) stack.redis("ACL SETUSER default -ping");
  Conn other = stack.nearside.connect();
  stack.client.send({"OWN.EACH k a b a", "OWN.EACH k b b", "INCR n"});
  CHECK(stack.client.read(6) ==
        Strings{bulk("1"), bulk("2"), bulk("1"), bulk("2"), bulk("2"), integer(1)});
  CHECK(other("OWN.GET a") == bulk("1"));
}

TEST_CASE("a command that is never answered takes no other command's reply", "[simulated]") {
  Stack stack({}, {"--loadmodule", NEARSIDE_TEST_MODULE});
  stack.client.send({"OWN.EACH k", "INCR n"});
  CHECK(stack.client.read() == integer(1));
  CHECK(stack.client("INCR n") == integer(2));
}

TEST_CASE("a lane delivers nothing behind a reply that cannot belong to its command",
          "[simulated]") {
  Redis redis;
  redis("SET token secret");
  const LookAlike server(redis.port(), {[](const Strings& command) {
                           return starts_with_words(command, "set twice") ? ok + bulk("stray") : "";
                         }});
  const Nearside nearside(server.url());
  Conn first = nearside.connect();
  Conn second = nearside.connect();
  first("SET k v");
  second("SET k v");

  first.send({"SET twice v", "INCR n", "GET token"});
  CHECK(first.read() == ok);
  CHECK_THAT(first.read(),
             Contains("a reply does not fit its command") && Contains("the outcome is unknown"));
  CHECK_THAT(first.read(), Equals(bulk("secret")) || StartsWith("-ERR nearside"));
  CHECK(second("GET token") == bulk("secret"));
  CHECK(redis("GET n") == bulk("1"));
}

TEST_CASE_METHOD(Stack, "a wrong password is refused, whoever logs in at the same moment",
                 "[simulated]") {
  redis("ACL SETUSER u on >right ~* +@all");
  REQUIRE(client("AUTH u right") == ok);
  std::deque<Conn> clients;
  std::vector<std::pair<Conn*, std::string>> logins;
  for (int i = 0; i < 12; ++i) {
    Conn& conn = clients.emplace_back(nearside.connect());
    conn("PING");
    logins.emplace_back(&conn, i % 4 == 3   ? "HELLO 2 AUTH u wrong"
                               : i % 2 == 1 ? "AUTH u wrong"
                                            : "AUTH u right");
  }
  send_together(nearside, logins);
  for (std::size_t i = 0; i < clients.size(); ++i) {
    CHECK_THAT(clients[i].read(), StartsWith(i % 2 == 1 ? "-WRONGPASS" : ok));
    CHECK(clients[i]("ACL WHOAMI") == bulk(i % 2 == 1 ? "default" : "u"));
  }
}

TEST_CASE_METHOD(Stack, "a TTL is Redis's, however long its write or its fetch waited",
                 "[simulated]") {
  redis("SET k 1 EX 500");
  warm(client, "GET k");
  const std::string write = GENERATE("SET k 2 PX 100000", "PEXPIRE k 100000", "GETEX k PX 100000");
  redis("CLIENT PAUSE 600 WRITE");
  client.pipeline(GENERATE(false, true) ? Strings{write} : Strings{write, "PING"});
  for (int i = 0; i < 2; ++i) {
    const long long ours = client.number("PTTL k");
    CHECK(ours >= redis.direct().number("PTTL k") - 100);
  }
  warm(client, "PTTL k");
}

TEST_CASE_METHOD(Stack, "writes in a pipeline run as in Redis when a transaction would be refused",
                 "[simulated]") {
  redis("MSET a 1 b 2");
  warm(client, "GET a");
  warm(client, "GET b");
  redis(
      GENERATE("CONFIG SET maxmemory 1", "ACL SETUSER default -pttl", "ACL SETUSER default -exec"));
  const Strings lines{"EXPIRE a 100", "GETEX b EX 200", "PERSIST a", "EXPIRETIME a"};
  if (GENERATE(false, true)) {
    client.send(lines);
  } else {
    for (const std::string& line : lines) client.send({line});
  }
  CHECK(client.read(4) == Strings{integer(1), bulk("2"), integer(1), integer(-1)});
}

TEST_CASE("a read behind a write whose transaction is refused still sees that write",
          "[simulated]") {
  RelayedStack stack({"cache.max_staleness=1m"});
  stack.redis("SET k v");
  warm(stack.client, "GET k");
  stack.relay.hold_lanes();
  stack.redis("ACL SETUSER default -pttl");
  stack.client.send({"EXPIREAT k 4100000000"});
  REQUIRE(eventually([&] { return count_of(stack.relay.held(), "EXECABORT") == 1; }));
  stack.client.send({"EXPIRETIME k", "PERSIST k"});
  REQUIRE(eventually([&] { return stack.redis.calls("expiretime") == 1; }));
  stack.relay.release();
  CHECK(stack.client.read(3) == Strings{integer(1), integer(4100000000), integer(1)});
}

TEST_CASE_METHOD(Stack, "keys that are being read stay cached across a pipeline of writes",
                 "[simulated]") {
  redis("MSET a 1 b 2");
  warm(client, "GET a");
  warm(client, "GET b");
  CHECK(client.pipeline({"SET a new", "EXPIRE b 100", "INCR n"}) ==
        Strings{ok, integer(1), integer(1)});
  const long long hits = nearside.stat("hits");
  CHECK(client.pipeline({"GET a", "GET b"}) == Strings{bulk("new"), bulk("2")});
  CHECK(nearside.stat("hits") == hits + 2);
}

}  // namespace nearside::test
