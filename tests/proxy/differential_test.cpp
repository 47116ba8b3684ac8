// The same commands go to Nearside and to a twin Redis. The bytes that come back must be equal.
#include "nearside/base/text.hpp"
#include "nearside/command/table.hpp"
#include "support/servers.hpp"
#include "support/workload.hpp"

namespace nearside::test {
namespace {

struct Twins : Stack {
  // Sends each item in one write, then compares all that comes back.
  void compare(const Strings& writes) {
    INFO(printable(writes.front().substr(0, 200)));
    const auto play = [&](Conn conn) {
      for (const std::string& bytes : writes) conn.write(bytes);
      return conn.read_to_end();
    };
    CHECK(printable(play(nearside.connect())) == printable(play(twin.connect())));
  }

  Redis twin;
};

}  // namespace

TEST_CASE("random pipelines get the bytes that a twin Redis sends") {
  const std::string protocol = GENERATE("2", "3");
  const unsigned seed = protocol == "2" ? 1 : 2;
  // Blocking commands time out on Redis's clock tick.
  const bool has_bloom = GENERATE(false, true);
  Stack stack({rule(has_bloom ? "bloom: true" : "bloom: false")}, {"--hz", "500"});
  Redis twin({"--hz", "500"});
  std::vector<std::pair<Conn, Conn>> clients;
  for (int i = 0; i < 2; ++i) {
    auto& [ours, theirs] = clients.emplace_back(stack.nearside.connect(), twin.connect());
    ours("HELLO " + protocol);
    theirs("HELLO " + protocol);
  }
  Workload workload(seed + (has_bloom ? 2 : 0));
  for (std::size_t round = 0; round < 700; ++round) {
    const Strings lines = workload.batch();
    auto& [ours, theirs] = clients[round % 2];
    // One at a time, reads hit and a transaction takes a dedicated connection.
    const bool pipelined = round % 3 != 0;
    if (pipelined) ours.send(lines);
    const Strings expected = theirs.pipeline(lines);
    for (std::size_t i = 0; i < lines.size(); ++i) {
      const std::string reply = pipelined ? ours.read() : ours(lines[i]);
      if (reply == expected[i]) continue;
      CAPTURE(has_bloom, protocol, seed, round, lines, i, lines[i]);
      REQUIRE(printable(reply) == printable(expected[i]));
    }
  }
  CHECK(stack.nearside.stat("hits") > 100);
}

TEST_CASE("the random workload covers every command whose reply is rewritten") {
  // The next test has those whose replies differ from server to server.
  std::set<std::string> covered{"flushall", "flushdb", "lastsave", "randomkey", "time"};
  for (const std::string& pattern : Workload::templates()) {
    const Strings parts = words(to_lower(pattern));
    covered.insert({parts[0], parts[0] + '|' + parts[parts.size() > 1 ? 1 : 0]});
  }
  const auto is_newer = [](std::string_view name) {
    const auto starts = words("ar v himport clusterscan increx lmovem xcfgset xidmprecord xnack");
    return name.find('.') != std::string::npos ||
           std::ranges::any_of(starts,
                               [&](const std::string& start) { return name.starts_with(start); });
  };
  for (const command::Spec& spec : command::all_specs()) {
    INFO(spec.name);
    // Commands that the oldest server lacks are built from the newer ones' COMMAND DOCS.
    if ((spec.flags & command::flag::dedicated) == 0 && !is_newer(spec.name))
      CHECK(covered.contains(std::string(spec.name)));
  }
}

TEST_CASE_METHOD(Stack, "commands with changing replies keep their shape") {
  CHECK(client("RANDOMKEY") == nil);
  CHECK(client("LASTSAVE") == redis("LASTSAVE"));
  CHECK_THAT(client("TIME"), StartsWith("*2\r\n$10\r\n"));
  CHECK_THAT(client("INFO"),
             StartsWith("$") && Contains("redis_version:") && Contains("loading:0"));
  // The order of the commands changes as Redis rehashes its table.
  for (const char* line : {"COMMAND DOCS", "COMMAND"}) {
    Strings replies{client(line), redis(line)};
    for (std::string& reply : replies) std::ranges::sort(reply);
    CHECK((replies[0] == replies[1]));
  }
}

TEST_CASE_METHOD(Twins, "whole conversations get the bytes that a twin Redis sends") {
  // NOLINTBEGIN(bugprone-suspicious-missing-comma)
  const Strings scripts{
      "SUBSCRIBE a b\nPSUBSCRIBE c*\nSSUBSCRIBE d\nGET k\nPING\nPING x\nCLIENT ID x\nUNSUBSCRIBE "
      "b\nUNSUBSCRIBE\nPUNSUBSCRIBE\nGET k\nSUNSUBSCRIBE\nGET k\nUNSUBSCRIBE\nUNSUBSCRIBE x "
      "y\nSUBSCRIBE\n",
      "RPUSH m message a b\nSUBSCRIBE a\nUNSUBSCRIBE a\nLRANGE m 0 -1\nDEL m\n",
      "SUBSCRIBE a\nPUBLISH a hello\nSELECT 1\nRESET\nPUBLISH a hello\n",
      "MULTI\nSUBSCRIBE a\nEXEC\nPING\nUNSUBSCRIBE\nGET k\n",
      "CLIENT REPLY OFF\nSET k 1\nGET k\nNOSUCH\nCLIENT REPLY SKIP\nCLIENT REPLY ON\nGET k\nCLIENT "
      "REPLY SKIP\nINCR k\nGET k\nCLIENT REPLY SKIP\nMULTI\nGET k\nEXEC\nCLIENT REPLY x\nCLIENT "
      "REPLY OFF\nRESET\nGET k\n",
      "CLIENT SETNAME me\nCLIENT GETNAME\nCLIENT SETNAME 'a b'\nCLIENT GETNAME\nRESET\nCLIENT "
      "GETNAME\n",
      "CLIENT SETINFO lib-name x\nCLIENT NOSUCH\nCLIENT\nCLIENT NO-EVICT on\nPING\n",
      "MULTI\nSELECT 2\nSET k two\nCLIENT SETNAME me\nCLIENT GETNAME\nEXEC\nGET k\nSELECT 0\nGET "
      "k\n",
      "MULTI\nSELECT 3\nDISCARD\nSET k zero\nMULTI\nSELECT 3\nGET\nEXEC\nGET k\n",
      "MULTI\nMULTI\nWATCH k\nSET k 1\nEXEC x\nEXEC\nMULTI\nBLPOP q 0\nWAIT 1 "
      "0\nSYNC\nEXEC\nMULTI\nRESET\nEXEC\n",
      "WATCH k\nSET k 2\nMULTI\nGET k\nEXEC\nWATCH k\nUNWATCH\nSET k 3\nMULTI\nGET k\nEXEC\n",
      "CLIENT CACHING yes\nCLIENT TRACKING on OPTIN\nCLIENT CACHING yes\nGET k\nSET k 4\nCLIENT "
      "TRACKINGINFO\nCLIENT TRACKING off\nCLIENT TRACKING on REDIRECT 99999\nGET k\n",
      // Since 7.2, Redis drops its reply to a failed login if other replies are waiting.
      "HELLO 3 AUTH u p\nHELLO x\nHELLO 4\nHELLO 3 AUTH u\nHELLO 3 SETNAME 'a b'\nAUTH default "
      "x\nGET absent\n",
      "CLIENT KILL 1.2.3.4:5\nCLIENT KILL ID 99999\nCLIENT KILL x y\nCLIENT UNBLOCK 99999\nCLIENT "
      "LIST x\n",
      "REPLCONF ACK 0\nPING\n",

      "MULTI\nSET never 1\n",
      "GET never\nSELECT -1\nSELECT x\nSELECT 01\nRESET x\n",
  };
  // NOLINTEND(bugprone-suspicious-missing-comma)
  for (const std::string& script : scripts) compare({script + "QUIT\nPING\n"});
  for (const std::string& script : scripts) {
    // HELLO's own reply holds an ID, which differs.
    compare({"CLIENT REPLY SKIP\nHELLO 3\n" + script + "QUIT\n"});
  }
}

TEST_CASE_METHOD(Twins, "a malformed request gets Redis's error and a close") {
  const std::string endless(66'000, '1');
  for (const std::string& bad :
       Strings{"*x\r\n", "*01\r\n", "*2147483648\r\n", "*1\r\n+PING\r\n", "*1\r\n\r\n",
               "*1\r\n$-1\r\n", "*1\r\n$\r\n", "*1\r\n$536870913\r\n",
               "*1\r\n$99999999999999999999\r\n", "GET \"a\r\n", endless, "*" + endless}) {
    compare({"PING\r\n" + bad});
  }
  compare({"PING\r\nGET 'a'b\r\nQUIT\r\n"});  // Valkey 9 takes it
  // Redis 8.8 would wait for the end of this line.
  Conn conn = nearside.connect();
  conn.write("PING\r\n*1\r\n$" + endless);
  CHECK(conn.read_to_end() == pong + "-ERR Protocol error: too big bulk count string\r\n");
  CHECK(client("PING") == pong);
}

}  // namespace nearside::test
