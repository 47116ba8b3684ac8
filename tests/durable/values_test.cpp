#include <random>

#include <absl/strings/escaping.h>
#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "nearside/codec/envelope.hpp"
#include "nearside/resp/reader.hpp"
#include "support/keys.hpp"
#include "support/topologies.hpp"

namespace nearside::test {

using config::Compression;

TEST_CASE("envelopes of format 1 still open") {
  const Strings lines = absl::StrSplit(
      read_file(NEARSIDE_SOURCE_DIR "/tests/golden/envelopes_v1.txt"), '\n', absl::SkipEmpty());
  REQUIRE(lines.size() == 6);
  const codec::Keys keys{std::string(32, 'a'), std::string(16, 'b')};
  for (const std::string& line : lines)
    CHECK(codec::open("card:1", absl::HexStringToBytes(line), keys, 1000) == repeat("golden ", 20));
  CHECK(absl::BytesToHexString(
            codec::seal("card:1", repeat("golden ", 20), Compression::none, {})) == lines[0]);
}

TEST_CASE("an envelope opens to what was sealed, and any damage is an error") {
  const auto compression =
      GENERATE(Compression::none, Compression::lz4, Compression::zstd, Compression::gzip);
  const codec::Keys keys(GENERATE(0U, 1U), std::string(32, 'a'));
  std::mt19937 random(8);
  for (const std::size_t size : {0U, 1U, 300U, 70'000U}) {
    std::string value(size, '\0');
    for (char& c : value) c = static_cast<char>(random() % (size == 300 ? 256 : 4));
    const std::string stored = codec::seal("k", value, compression, keys);
    CHECK(stored.size() <= size + codec::most_overhead);
    CHECK((codec::open("k", stored, keys, size) == value));
    if (size > 0)
      CHECK_THROWS_WITH(codec::open("k", stored, keys, size - 1), Contains("larger than"));
    if (!keys.empty())
      CHECK_THROWS_WITH(codec::open("other", stored, keys, size), Contains("another name"));
    for (std::size_t at = 0; at < stored.size() && size < 1000; ++at) {
      std::string damaged = stored;
      damaged[at] ^= 1;
      REQUIRE(codec::is_envelope(damaged));
      REQUIRE_THROWS_AS(codec::open("k", damaged, keys, size), codec::Unreadable);
    }
  }
}

TEST_CASE("string commands give what a plain Redis would, and Redis holds no plain text",
          "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url(),
                          {key_setting('a'), rule("encrypt: true, compress: lz4, ttl: 1h")});
  Redis twin;
  Conn client = nearside.connect();
  for (const std::size_t times : {1U, 200U, 30'000U}) {
    const std::string text = repeat("plain-", times);
    const std::vector<Strings> commands{{"SET", "a", text},
                                        {"GET", "a"},
                                        {"GET", "a"},
                                        {"SET", "a", text + '1', "GET"},
                                        {"GETSET", "a", text + '2'},
                                        {"GETEX", "a", "EX", "100"},
                                        {"SETNX", "b", text},
                                        {"SETEX", "c", "100", text},
                                        {"PSETEX", "d", "90000", text},
                                        {"MSET", "e", text, "f", ""},
                                        {"MGET", "a", "none", "b", "c", "d", "e", "f"},
                                        {"GETDEL", "b"},
                                        {"GETDEL", "b"},
                                        {"MSETNX", "b", text},
                                        {"WATCH", "a"},
                                        {"GET", "a"},
                                        {"MULTI"},
                                        {"GET", "a"},
                                        {"SET", "a", text, "GET"},
                                        {"MGET", "a", "{a}none"},
                                        {"EXISTS", "a"},
                                        {"EXEC"},
                                        {"DEL", "b"}};
    std::string all;
    for (const Strings& command : commands) all += encode(command);
    client.write(all);
    for (const Strings& command : commands) {
      INFO(command[0] << ' ' << times);
      CHECK((client.read() == twin.direct().call(command)));
    }
  }
  client.pipeline({"CACHE.SET g plain- TAG t", "CACHE.SET h plain-"});
  const std::string token(resp::scalars_of(client("CACHE.FETCH i"))[2]);
  client("CACHE.SET i plain- LEASE " + token);
  CHECK(client.pipeline({"CACHE.GET g FRESH", "CACHE.GET h", "CACHE.FETCH i", "CACHE.FETCH i"}) ==
        Strings{bulk("plain-"), bulk("plain-"), array({bulk("hit"), bulk("plain-"), nil}),
                array({bulk("hit"), bulk("plain-"), nil})});
  for (const std::string& key : words("a c d e g h i"))
    CHECK_THAT(redis("GET " + key), Contains("nearside") && !Contains("plain-"));
}

TEST_CASE("commands that would be wrong on an envelope are refused", "[simulated]") {
  Stack stack(
      {key_setting('a'), "rules=[{prefix: e, encrypt: true}, {prefix: z, compress: zstd}]"});
  Conn& client = stack.client;
  client.pipeline({"SET e v", "SET z v", "SET p v", "RPUSH l 1"});
  for (const char* line : {"APPEND e x",
                           "APPEND z x",
                           "STRLEN z",
                           "GETRANGE e 0 1",
                           "SETBIT z 1 1",
                           "BITOP AND p z",
                           "INCR e1",
                           "HSET e1 f v",
                           "RENAME e e1",
                           "RENAME p e1",
                           "COPY z p1",
                           "LMOVE l e1 LEFT LEFT",
                           "SORT l GET z*",
                           "SORT l BY *",
                           "SORT l STORE e1",
                           "GEORADIUS g 1 1 1 km STORE e1 COUNT 5",
                           "EVAL 'return 1' 1 e",
                           "JSON.SET e1 . 1",
                           "MSETEX 2 p v e1 secret EX 9",
                           "SET z w IFEQ v",
                           "DELIFEQ z v",
                           "DELEX e IFNE v",
                           "DIGEST z"}) {
    INFO(line);
    CHECK_THAT(client(line), StartsWith("-ERR nearside") && Contains("under a rule with"));
    CHECK_THAT(client.pipeline({"MULTI", line, "EXEC"})[2], StartsWith("-EXECABORT"));
  }
  CHECK(client.pipeline({"INCR z1", "HSET z2 f v", "RENAME z z3", "EXPIRE e 100", "TYPE e",
                         "SORT l", "DBSIZE"}) == Strings{integer(1), integer(1), ok, integer(1),
                                                         "+string\r\n", array({bulk("1")}),
                                                         integer(6)});
}

TEST_CASE("only what shrinks is compressed, and a value that looks like an envelope survives") {
  Stack stack({rule(fmt::format("compress: {}", GENERATE("lz4", "zstd", "gzip")))});
  std::mt19937 random(8);
  std::string noise(5000, '\0');
  for (char& c : noise) c = static_cast<char>(random());
  const std::string look_alike = codec::seal("k", "inner", Compression::none, {});
  for (const std::string& value : {std::string(1000, 'v'), noise, std::string(5000, 'v'),
                                   look_alike, look_alike.substr(0, 12)}) {
    stack.client.call({"SET", "k", value});
    CHECK((stack.redis("GET k") == bulk(value)) == (value.size() == 1000 || value == noise));
    for (const char* line : {"GET k", "GET k", "CACHE.GET k FRESH"})
      CHECK((stack.client(line) == bulk(value)));
    CHECK((stack.client("MGET k") == array({bulk(value)})));
  }
  stack.client.call({"SET", "k", std::string(5000, 'v')});
  warm(stack.client, "GET k");
  CHECK(resp::integer_of(resp::field_of(stack.client("CACHE.INSPECT k"), "size")) > 5000);
}

TEST_CASE("keys can be rotated, and a value that cannot be opened is an error") {
  Stack old({key_setting('a'), rule("encrypt: true")});
  old.client.pipeline({"SET k secret", "SET tampered secret"});
  old.redis.direct().pipeline({"SET plain before", "COPY k moved", "SETRANGE tampered 30 xx"});
  const Nearside rotated(
      old.redis.url(),
      {key_setting('b'), "encryption.previous_keys=" + key_text('a'), rule("encrypt: true")});
  Conn client = rotated.connect();
  CHECK(client.pipeline({"MGET k plain", "SET k newer"})[0] ==
        array({bulk("secret"), bulk("before")}));
  CHECK_THAT(client("GET moved"), Contains("another name"));
  CHECK_THAT(client("MGET k tampered"), StartsWith("-ERR nearside") && Contains("tampered with"));
  CHECK(
      eventually([&] { return count_of(old.client("GET k"), "neither encryption.key nor") == 1; }));
  CHECK_THAT(client("CACHE.CONFIG GET encryption.*"),
             !Contains(key_text('a')) && !Contains(key_text('b')));
}

}  // namespace nearside::test
