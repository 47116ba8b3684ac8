#include <random>

#include "nearside/base/buffer.hpp"
#include "nearside/base/clock.hpp"
#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "support/servers.hpp"

namespace nearside::test {

TEST_CASE("a buffer holds the same bytes as a string would") {
  std::mt19937 random(1);
  Buffer buffer;
  std::string model;
  for (int step = 0; step < 5000; ++step) {
    if (random() % 2 == 0) {
      const std::string more(random() % 9000, static_cast<char>(random()));
      buffer.append(more);
      model += more;
    } else {
      const std::size_t count = std::min<std::size_t>(model.size(), random() % 9000);
      buffer.consume(count);
      model.erase(0, count);
    }
    REQUIRE((buffer.view() == model));
  }
}

TEST_CASE("the clock never gives one time twice") {
  for (int i = 0; i < 1000; ++i) {
    const Time first = read_clock();
    REQUIRE(first < read_clock());
  }
}

TEST_CASE("integers are read as Redis reads them") {
  CHECK(parse_integer("0") == 0);
  CHECK(parse_integer("-12") == -12);
  CHECK(parse_integer("9223372036854775807") == INT64_MAX);
  for (const char* bad : {"", "-", "-0", "01", "+1", " 1", "1 ", "1x", "9223372036854775808"}) {
    CHECK_FALSE(parse_integer(bad));
  }
}

TEST_CASE("a keyword ends at a NUL byte as it does in Redis") {
  CHECK(is_word("BloCK", "block"));
  CHECK(is_word(std::string("block\0x", 7), "block"));
  CHECK_FALSE(is_word("blocks", "block"));
  CHECK_FALSE(is_word("bloc", "block"));
}

TEST_CASE("text for the log stays on one line") {
  CHECK(printable("a b\r\n\x1b\xff") == "a b\\x0d\\x0a\\x1b\\xff");
}

TEST_CASE("secrets match only when equal") {
  CHECK(same_secret("abc", "abc"));
  for (const char* other : {"", "ab", "abd", "abcabc"}) CHECK_FALSE(same_secret(other, "abc"));
}

TEST_CASE("globs match the keys that KEYS matches") {
  Redis redis;
  std::mt19937 random(2);
  const auto draw = [&](const std::string& alphabet, std::size_t longest) {
    std::string text(1 + random() % longest, ' ');
    for (char& c : text) c = alphabet[random() % alphabet.size()];
    return text;
  };
  std::set<std::string> keys;
  while (keys.size() < 150) keys.insert(draw("abc-]^*\\", 3));
  for (const std::string& key : keys) redis.direct().call({"SET", key, ""});

  for (int round = 0; round < 2000; ++round) {
    const std::string pattern = draw("abc**?[[]]^-\\", 6);
    std::set<std::string> theirs;
    const std::string reply = redis.direct().call({"KEYS", pattern});
    for (const auto key : resp::elements_of(reply)) theirs.emplace(resp::text_of(key));
    std::set<std::string> ours = keys;
    std::erase_if(ours, [&](const std::string& key) { return !glob_matches(pattern, key); });
    INFO(pattern);
    REQUIRE(ours == theirs);
  }
  CHECK_FALSE(glob_matches(repeat("a*", 200) + "b", std::string(500, 'a')));
}

}  // namespace nearside::test
