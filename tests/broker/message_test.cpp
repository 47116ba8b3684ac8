#include "nearside/broker/message.hpp"

#include <absl/strings/str_split.h>

#include "support/servers.hpp"

namespace nearside::test {

using broker::Message;
using broker::Selector;

TEST_CASE("broker messages of format 1 are still read, and still written") {
  const Strings lines = absl::StrSplit(
      read_file(NEARSIDE_SOURCE_DIR "/tests/golden/broker_v1.jsonl"), '\n', absl::SkipEmpty());
  const std::vector<Message> messages{
      {"eu-west", 0, Selector::tag, {"products", "user:7"}},
      {"us", 3, Selector::key, {"a\"b\\", std::string("\0\xff\n", 3), ""}},
      {"", {}, Selector::prefix, {"cart:*"}},
      {"", {}, Selector::pattern, {"page:[0-9]?"}}};
  REQUIRE(lines.size() == messages.size());
  for (std::size_t i = 0; i < lines.size(); ++i) {
    CHECK(broker::decode(lines[i]) == messages[i]);
    CHECK(broker::encode(messages[i]) == Strings{lines[i]});
  }
  CHECK(broker::decode(R"( {"v": 1, "kind": "KEY", "args": ["\u00e9"], "db": null, "ts": [1]} )") ==
        Message{"", {}, Selector::key, {"\xc3\xa9"}});
}

TEST_CASE("a malformed broker message is refused") {
  const std::string text = GENERATE(
      as<std::string>(), "", "[]", "\xff", R"({"kind":"key","args":["k"]})",
      R"({"v":2,"kind":"key","args":["k"]})", R"({"v":1,"kind":"all","args":["k"]})",
      R"({"v":1,"kind":"key","args":[]})", R"({"v":1,"kind":"key","args":[7]})",
      R"({"v":1,"kind":"key","args":[{"base64":"!"}]})", R"({"v":1,"kind":"prefix","args":[""]})",
      R"({"v":1,"kind":"key","args":["k"],"db":-1})",
      R"({"v":1,"kind":"key","args":["k"],"db":1e99})",
      R"({"v":1,"kind":"key","args":["k"],"origin":1})", std::string(300'000, ' '),
      R"({"v":)" + std::string(100'000, '[') + std::string(100'000, ']') + '}');
  CHECK_THROWS_AS(broker::decode(text), broker::BadMessage);
}

TEST_CASE("many arguments are spread over several broker messages") {
  Message message{"eu", 0, Selector::key, Strings(20'000, std::string(50, '\x01'))};
  std::size_t args = 0;
  for (const std::string& text : broker::encode(message)) args += broker::decode(text).args.size();
  CHECK(args == 20'000);
  message.args = {std::string(300'000, 'k')};
  CHECK_THROWS_AS(broker::encode(message), broker::BadMessage);
}

}  // namespace nearside::test
