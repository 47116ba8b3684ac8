#include "nearside/config/error.hpp"
#include "nearside/config/load.hpp"
#include "nearside/config/units.hpp"
#include "support/servers.hpp"

namespace nearside::test {
namespace {

using config::Consistency;

config::Settings from_yaml(const std::string& text) {
  const TempDir directory;
  config::Sources sources;
  sources.file = directory.write("nearside.yaml", text);
  return config::load(sources).settings;
}

std::string utf16(const std::string& ascii, bool big_endian) {
  std::string wide = big_endian ? "\xfe\xff" : "\xff\xfe";
  for (const char c : ascii) wide += big_endian ? std::string{'\0', c} : std::string{c, '\0'};
  return wide;
}

}  // namespace

TEST_CASE("limits.memory alone sizes the cache") {
  CHECK(from_yaml("limits: {memory: 128MiB}").cache.max_memory == 78 << 20);
  CHECK(from_yaml("{limits: {memory: 1GiB}, cache: {max_memory: 1MiB}}").cache.max_memory ==
        1 << 20);
  CHECK(from_yaml("limits: {memory: 0}").cache.max_memory == 64 << 20);
  CHECK_THROWS_WITH(from_yaml("limits: {memory: 128}"), Contains("must be 0, or at least 32MiB"));
}

TEST_CASE("a value that looks like a placeholder, a home directory or a pattern draws a warning") {
  const auto [name, value, warning] = GENERATE(table<std::string, std::string, std::string>({
      {"auth.password", "${hunter2}", "auth.password holds what looks like a placeholder"},
      {"auth.password", "$(hunter2)", "NEARSIDE_AUTH_PASSWORD"},
      {"auth.password", "$APP_PASSWORD", "taken literally"},
      {"upstream.url", "redis://u:{{hunter2}}@host", "upstream.url holds"},
      {"write_behind.directory", "~/wb", "write_behind.directory starts with ~"},
      {"rules", "[{prefix: 'card:*'}]", "not as a pattern; write \"card:\""},
      {"rules", "[{prefix: a, fallback_prefix: '${OLD}:'}]", "the fallback_prefix '${OLD}:'"},
      {"auth.password", "~pa$$word}", ""},
  }));
  config::Sources sources;
  sources.flags = {{"--set", name, value}};
  const Strings warnings = config::load(sources).warnings;
  REQUIRE(warnings.size() == (warning.empty() ? 0 : 1));
  for (const std::string& text : warnings)
    CHECK_THAT(text, Contains(warning) && !Contains("hunter2"));
}

TEST_CASE("merge keys work, and so does an empty file of previous keys") {
  const TempDir directory;
  const config::Settings settings = from_yaml(fmt::format(R"(
encryption: {{previous_keys_file: {}}}
cache: {{<<: {{max_memory: 2MiB}}}}
rules:
  - &base {{prefix: a, consistency: strict, max_age: 5s}}
  - &next {{<<: *base, prefix: b, max_age: 7s}}
  - {{prefix: c, <<: [{{consistency: bounded}}, *next]}}
)",
                                                          directory.write("keys", "\n")));
  CHECK(settings.cache.max_memory == 2 << 20);
  CHECK(settings.rules.match("a").max_age == 5s);
  CHECK(settings.rules.match("b").consistency == Consistency::strict);
  CHECK(settings.rules.match("c").consistency == Consistency::bounded);
  CHECK(settings.rules.match("c").max_age == 7s);
  CHECK_THROWS_WITH(from_yaml("cache: {<<: 1}"), Contains("<< needs a mapping"));
  CHECK_THROWS_WITH(from_yaml("cache: &c {<<: *c}"), Contains("nested too deeply"));
}

TEST_CASE("sizes and durations are read as people write them") {
  for (const char* text : {"64mb", "64Mi", "64 MiB", "64MB", " 67_108_864 ", "0.0625GiB"}) {
    CHECK(config::parse_size(text) == 64 << 20);
  }
  CHECK(config::parse_size("64M") == 64'000'000);
  for (const char* text : {"1.5s", "1500ms", "1.5 seconds", "1s500ms", "1s 500ms"}) {
    CHECK(config::parse_duration(text) == 1500ms);
  }
  CHECK(config::parse_duration("0") == 0s);
  for (const char* text : {"", "MiB", "-1", "1,5mb", "1.2.3", "64 bananas", "1e3", "99999999TiB"}) {
    CHECK_THROWS_AS(config::parse_size(text), config::Error);
  }
  for (const char* text : {"", "5", "-1s", "5 parsecs", "99999999d"}) {
    CHECK_THROWS_AS(config::parse_duration(text), config::Error);
  }
}

TEST_CASE("upstream URLs are taken apart") {
  const auto url = config::parse_upstream_url("redis://al%20ice:p@ss/w%3Ard@[::1]:7000/3");
  CHECK(url.credentials == config::Credentials{"al ice", "p@ss/w:rd"});
  CHECK(url.to_string() == "redis://al ice:***@[::1]:7000/3");
  CHECK(config::parse_upstream_url("redis://:pw@host").credentials ==
        config::Credentials{{}, "pw"});
  CHECK(config::parse_upstream_url("redis://Host/").to_string() == "redis://host:6379");
  CHECK(config::parse_upstream_url("unix:///run/a@/b.sock").addresses[0].path == "/run/a@/b.sock");
  CHECK(config::parse_upstream_url("unix://:pw@/run/b.sock").credentials ==
        config::Credentials{{}, "pw"});
  CHECK(config::parse_upstream_url("rediss://a,b:2,[::1]").to_string() ==
        "rediss://a:6379,b:2,[::1]:6379");
  CHECK(config::parse_upstream_url("redis+sentinel://:pw@a,b:2/main/3").to_string() ==
        "redis+sentinel://:***@a:26379,b:2/main/3");
  for (const char* bad :
       {"redis+sentinel://hunter2", "redis://hunter2,", "hunter2:6379", "http://hunter2",
        "redis://u:hunter2", "redis://h/hunter2", "redis://:hunter2%@h", "redis://:hunter2@",
        "redis://h:70000", "unix://hunter2"}) {
    INFO(bad);
    CHECK_THROWS_WITH(config::parse_upstream_url(bad), !Contains("hunter2"));
  }
}

TEST_CASE("a settings file is read however it was saved") {
  const std::string plain =
      "# note\ncache:\n  max_memory: 1 GiB\nrules:\n  - prefix: 'a:'\n    cache: No\n";
  std::string old_mac = plain;
  std::ranges::replace(old_mac, '\n', '\r');
  std::string windows;
  for (const char c : plain) windows += c == '\n' ? "\r\n" : std::string(1, c);
  for (const std::string& text :
       {plain, old_mac, windows, "\xef\xbb\xbf" + windows, utf16(windows, false),
        utf16(windows, true), "---\n" + plain + "...\n"}) {
    const config::Settings settings = from_yaml(text);
    CHECK(settings.cache.max_memory == 1 << 30);
    CHECK_FALSE(settings.rules.match("a:1").cache);
  }
  for (const std::string word : {"True", "yes", "ON"}) {
    CHECK(from_yaml("rules: [{prefix: '', cache: " + word + "}]").rules.match("k").cache);
  }
  CHECK(from_yaml("").listen == config::Settings().listen);
  CHECK(from_yaml("auth: {password: }\ncache:\n").password.empty());
  CHECK(from_yaml("auth: {password: 007}").password == "007");
  CHECK(from_yaml("listen: unix:/tmp/a").listen.at(0).path == "/tmp/a");
}

TEST_CASE("a fault in the settings names its line and its cause") {
  const auto [text, message] = GENERATE(table<std::string, std::string>({
      {"cache:\n  max_memroy: 1mb",
       "line 2: unknown setting 'cache.max_memroy'; the nearest known name is 'cache.max_memory'"},
      {"\nmax_staleness: 1s",
       "line 2: unknown setting 'max_staleness'; the nearest known name is 'cache.max_staleness'"},
      {"upstream:\n  timeout: 5", "line 2: upstream.timeout: '5' is not a duration with a unit"},
      {"cache: {max_memory: 64}", "line 1: cache.max_memory: must be at least 16KiB"},
      {",", "not valid YAML"},
      {"log:\n  level:\u00a0info", "line 2: a no-break space"},
      {"tls: {cert_file: a}", "tls.cert_file and tls.key_file go together"},
      {"upstream: {tls: {ca_file: a}}", "does not start with rediss"},
      {"upstream: {sentinel: {password: hunter2}}", "does not start with redis+sentinel"},
      {"rules: [{prefix: a, read_from: replica, consistency: strict}]", "cannot be strict"},
      {"rules:\n- prefix: a\n  bloom: {keys: 5}", "line 3: bloom: 'keys' is neither"},
      {"rules: [{prefix: a, bloom: {false_positives: 1}}]", "false_positives must be"},
      {"rules: [{prefix: a, bloom: true, consistency: strict}]",
       "bloom cannot answer strict reads"},
      {"rules: [{prefix: a, max_memory: 40mb}, {prefix: b, max_memory: 40mb}]", "add up to more"},
      {"cache: true", "line 1: 'cache' is a section"},
      {"log: {level: info}\nlog: {level: off}", "line 2: 'log.level' is set twice"},
      {"rules:\n- prefix: a\n  consistency: strong",
       "line 3: consistency: 'strong' is not one of ttl, bounded, causal, strict"},
      {"rules:\n- prefix: a\n  maxage: 1s",
       "line 3: in a rule: unknown setting 'maxage'; the nearest known name is 'max_age'"},
      {"rules:\n- cache: no", "line 2: this rule has no prefix"},
      {"rules:\n- prefix: a\n- prefix: a", "line 3: a second rule for 'a'"},
      {"rules:\n- prefix: \u201ca\u201d", "line 2: prefix: the value starts with a curly quote"},
      {"cache:\n\tmax_memory: 1mb", "line 2"},
      {"log: {level: info}\n---\nlog: {level: off}", "line 3: a second YAML document"},
      {"auth: {password:hunter2}", "line 1: expected a colon and a space after 'auth.password'"},
      {"auth: {password_file: /no/such/file}", "cannot read the secret from /no/such/file"},
      {"upstream: {pool: {min: 3, max: 2}}", "upstream.pool.min is greater"},
      {"upstream: {url: 'redis://127.0.0.1:6380'}", "where Nearside itself listens"},
      {"listen: 0.0.0.0:6380\nupstream: {url: 'redis://:hunter2@h'}", "would lend the login"},
  }));
  CHECK_THROWS_WITH(from_yaml(text), Contains(message) && !Contains("hunter2"));
}

TEST_CASE("the longest prefix wins and inherits from shorter ones") {
  const config::Rules rules = from_yaml(
                                  "rules:\n"
                                  "- {prefix: 'a:b:', max_age: 1s}\n"
                                  "- {prefix: 'a:', consistency: strict}\n"
                                  "- {prefix: '', not_found_ttl: 0}\n")
                                  .rules;
  CHECK(rules.match("a:b:c").max_age == 1s);
  CHECK(rules.match("a:b:c").consistency == Consistency::strict);
  CHECK(rules.match("a:b:c").not_found_ttl == 0s);
  CHECK(rules.match("a:x").max_age == 5min);
  CHECK(rules.match("a").consistency == Consistency::causal);
}

TEST_CASE("flags beat the environment which beats the file") {
  const TempDir directory;
  config::Sources sources;
  sources.default_upstream = "embedded";
  sources.file = directory.write(
      "a.yaml", "limits: {clients: 1}\ncache: {max_entries: 1}\nupstream: {pool: {max: 1}}");
  sources.environment = {
      "NEARSIDE_LIMITS_CLIENTS=2", "NEARSIDE_CACHE_MAX_ENTRIES=2", "NEARSIDE_PORT=tcp://x",
      "NEARSIDE_AUTH_PASSWORD_FILE=" + directory.write("secret", "#p: [w\r\n"), "HOME=/"};
  sources.flags = {{"--set", "limits.clients", "3"}, {"--set", "listen", "[::1]:1,unix:/a"}};
  const auto [settings, warnings, text] = config::load(sources);
  CHECK(settings.upstream.url.embedded);
  CHECK(settings.upstream.pool.max == 1);
  CHECK(settings.cache.max_entries == 2);
  CHECK(settings.limits.clients == 3);
  CHECK(settings.password == "#p: [w");
  CHECK(settings.listen.size() == 2);
  CHECK(warnings == Strings{"ignoring NEARSIDE_PORT: no such setting"});
}

TEST_CASE("bloom is on by default only for a Redis that nobody else named") {
  config::Sources sources;
  sources.default_upstream = "embedded";
  sources.flags = {{"--set", "rules",
                    "[{prefix: a, max_age: 1s}, {prefix: b, bloom: no}, {prefix: c, cache: no}]"}};
  const config::Rules rules = config::load(sources).settings.rules;
  CHECK((rules.match("k").bloom.enabled && rules.match("a").bloom.enabled));
  CHECK_FALSE((rules.match("b").bloom.enabled || rules.match("c").bloom.enabled));
  sources.environment = {"NEARSIDE_UPSTREAM_URL=embedded"};
  CHECK_FALSE(config::load(sources).settings.rules.match("k").bloom.enabled);
}

TEST_CASE("printed settings read back the same and hide secrets") {
  const std::string printed =
      config::to_yaml(from_yaml("listen: ['[::1]:1']\ncache: {max_staleness: 1.5s}\nrules: "
                                "[{prefix: 'a: #', cache: no}, {prefix: 'null', max_memory: 1mb, "
                                "bloom: {false_positives: 0.1%}}, {prefix: 'null:x'}]"));
  CHECK_THAT(printed, Contains("max_staleness: 1500ms"));
  CHECK(config::to_yaml(from_yaml(printed)) == printed);
  CHECK_THAT(config::to_yaml(
                 from_yaml("auth: {password: hunter2}\nupstream: {url: 'redis://u:hunter2@h'}")),
             !Contains("hunter2"));
}

TEST_CASE("every setting is in the manual") {
  const std::string manual = read_file(NEARSIDE_SOURCE_DIR "/docs/settings.md");
  std::istringstream printed(config::to_yaml({}));
  for (std::string line; std::getline(printed, line);) {
    const std::size_t colon = line.find(": ");
    if (colon == std::string::npos) continue;
    const std::size_t start = line.find_first_not_of(" -");
    CHECK_THAT(manual, Contains(line.substr(start, colon - start) + '`'));
  }
}

}  // namespace nearside::test
