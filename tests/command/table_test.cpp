#include "nearside/command/table.hpp"

#include "nearside/base/text.hpp"
#include "nearside/command/call.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/request_scanner.hpp"
#include "support/servers.hpp"

namespace nearside::test {
namespace {

namespace flag = command::flag;

struct Classified {
  explicit Classified(const std::string& line)
      : bytes(encode(words(line))),
        args(resp::split_request(bytes)),
        call(command::classify(args, bytes)) {}

  Strings keys() const {
    Strings all;
    for (std::size_t i = 0; i < call.keys.size(); ++i) all.emplace_back(call.keys[i]);
    return all;
  }

  std::string bytes;
  std::vector<std::string_view> args;
  command::Call call;
};

}  // namespace

TEST_CASE("the command table agrees with the server's own") {
  Redis redis;
  const std::string commands = redis("COMMAND");
  for (const std::string_view row : resp::elements_of(commands)) {
    const auto columns = resp::elements_of(row);
    const std::string name = to_lower(resp::text_of(columns[0]));
    const command::Spec* spec = command::find_spec(name);
    INFO(name);
    REQUIRE(spec != nullptr);
    for (const std::string_view sub : resp::elements_of(columns[9])) {
      const std::string_view full_name = resp::text_of(resp::elements_of(sub)[0]);
      const std::string word = fmt::format(" {} ", full_name.substr(name.size() + 1));
      INFO(full_name);
      CHECK((command::find_spec(full_name) != nullptr ||
             count_of(fmt::format(" {} ", spec->options.words), word) == 1));
    }
    const auto has = [&](const std::string& word) {
      return count_of(std::string(columns[2]), '+' + word + '\r') > 0;
    };
    if (spec->kind != command::Kind::rank) CHECK(spec->arity == resp::integer_of(columns[1]));
    if (has("write")) CHECK((spec->flags & (flag::writes | flag::opaque)) != 0);
    if (has("admin")) CHECK((spec->flags & flag::dedicated) != 0);
    if ((spec->flags & flag::cacheable) != 0) {
      CHECK(has("readonly"));
      // Of these, only the part that does not vary is cached: a deadline, or a scan's only page.
      if (spec->kind != command::Kind::ttl && spec->kind != command::Kind::scan_page)
        CHECK(count_of(std::string(columns[7]), "nondeterministic_output\r") == 0);
    }
    if (resp::integer_of(columns[3]) != 0 && name != "migrate") {
      CHECK(spec->keys.first == resp::integer_of(columns[3]));
      CHECK(spec->keys.last == resp::integer_of(columns[4]));
      CHECK(spec->keys.step == resp::integer_of(columns[5]));
    }
  }
}

TEST_CASE("a call's keys are found wherever they stand", "[simulated]") {
  CHECK(Classified("mSeT a 1 b 2").keys() == Strings{"a", "b"});
  CHECK(Classified("BLPOP a b 0").keys() == Strings{"a", "b"});
  CHECK(Classified("ZUNIONSTORE d 2 a b WEIGHTS 1 2").keys() == Strings{"d", "a", "b"});
  CHECK(Classified("MSETEX 2 a 1 b 2 EX 9").keys() == Strings{"a", "b"});
  CHECK(Classified("MSETEX 2 a 1 b").keys().empty());
  CHECK(Classified("EVAL x 1 a b").keys() == Strings{"a"});
  CHECK(Classified("XREADGROUP GROUP streams block STREAMS a b > >").keys() == Strings{"a", "b"});
  CHECK(Classified("OBJECT HELP").keys().empty());
  CHECK(Classified("ZUNION 3 a").keys().empty());
  CHECK_FALSE(Classified("ZUNION 3 a").call.has(flag::cacheable));
}

TEST_CASE("arguments refine what the table says") {
  CHECK(Classified("XREAD BLOCK 0 STREAMS s $").call.has(flag::blocks));
  CHECK(Classified("XREAD \"block\\x00z\" 0 STREAMS s $").call.has(flag::blocks));
  CHECK_FALSE(Classified("XREAD STREAMS block 0").call.has(flag::blocks));
  CHECK_FALSE(Classified("XREADGROUP GROUP block block STREAMS s >").call.has(flag::blocks));
  CHECK(Classified("DELEX k").call.kind == command::Kind::del);
  CHECK(Classified("DELEX k IFEQ v").call.kind == command::Kind::ordinary);
  CHECK(Classified("CONFIG SET maxmemory 0 requirepass x").call.has(flag::access));
  for (const char* line : {"GET", "NOSUCH a", "client|id", "client|id x"}) {
    CHECK(Classified(line).call.kind == command::Kind::unknown);
  }
}

TEST_CASE("the table vouches only for the options that it lists", "[simulated]") {
  for (const char* line : {"SET k v", "SET k get GET ex 5", "SET k v IFDEQ 0123456789abcdef GET",
                           "ZADD z NX -inf nosuch", "ZUNION 2 a b WEIGHTS 1 2 WITHSCORES",
                           "HGETEX h EX 5 FIELDS 1 nosuch", "VADD v VALUES 2 1 2 nosuch CAS",
                           "OBJECT ENCODING k", "XADD s * nosuch v"}) {
    INFO(line);
    CHECK_FALSE(Classified(line).call.has(flag::unvouched));
  }
  for (const char* line : {"SET k v IFDEQ abc GET", "SET k v NOSUCH", "SET k v EX",
                           "ZADD z NOSUCH 1 m", "ZUNION 3 a", "ZRANGE z 0 1 NOSUCH",
                           "VADD v VALUES 2 1 2 e NOSUCH", "OBJECT NOSUCH k", "NOSUCH", "GET"}) {
    INFO(line);
    CHECK(Classified(line).call.has(flag::unvouched));
    CHECK_FALSE(Classified(line).call.has(flag::cacheable));
  }
}

TEST_CASE("a hand-off needs a reply that yields something", "[simulated]") {
  const auto hands_off = [](const std::string& line, const std::string& reply) {
    return command::is_hand_off(Classified(line).call.flags, reply);
  };
  CHECK(hands_off("SET k v NX PX 5", ok));
  CHECK(hands_off("SET k v NX GET", "_\r\n"));
  CHECK(hands_off("SETNX k v", integer(1)));
  CHECK(hands_off("LPOP q", bulk("")));
  CHECK(hands_off("EVAL x 0", "-ERR\r\n"));
  CHECK(hands_off("SET k new IFEQ old", ok));
  CHECK(hands_off("MSETEX 1 k v NX", integer(1)));
  CHECK(hands_off("HSETEX h FNX FIELDS 1 f v", integer(1)));
  CHECK_FALSE(hands_off("MSETEX 1 k v EX 9", integer(1)));
  CHECK_FALSE(hands_off("SET k nx", ok));
  CHECK_FALSE(hands_off("SET k v NX", "_\r\n"));
  CHECK_FALSE(hands_off("SETNX k v", integer(0)));
  CHECK_FALSE(hands_off("ZPOPMIN q", "*0\r\n"));
}

TEST_CASE("errors are known by their cause, from inside a script too") {
  Redis redis;
  redis("RPUSH list 1");
  redis("ACL SETUSER default -zrem");
  const auto error_of = [&](const std::string& line) { return redis.direct().text(line); };
  CHECK(resp::is_wrong_type(error_of("GET list")));
  CHECK(resp::is_wrong_type(error_of("EVAL \"return redis.call('get', KEYS[1])\" 1 list")));
  CHECK(resp::is_lack_of_rights(error_of("ZREM z a")));
  CHECK(resp::is_lack_of_rights(error_of("EVAL \"return redis.call('zrem', KEYS[1], 1)\" 1 z")));
  CHECK_FALSE(resp::is_lack_of_rights(error_of("GET list")));
  CHECK_FALSE(resp::is_wrong_type(error_of("ZREM z a")));
}

}  // namespace nearside::test
