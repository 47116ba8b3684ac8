#include <fmt/format.h>

#include "nearside/resp/reader.hpp"
#include "nearside/rules/ttl_policy.hpp"
#include "support/topologies.hpp"

namespace nearside::test {

TEST_CASE("a rule's ttl goes on string writes that set none", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url(), {"rules=[{prefix: t, ttl: 1000s}]"});
  Conn client = nearside.connect();
  CHECK(client.pipeline({"SET t1 v", "SET t2 v NX GET", "MSET t3 v plain v t4 v", "CACHE.SET t5 v",
                         "CACHE.SET t6 v TAG x", "MSET t{7} v plain{7} v", "SET t8 v EX 50",
                         "GET t3"}) == Strings{ok, nil, ok, ok, ok, ok, ok, bulk("v")});
  CHECK(client.pipeline({"MULTI", "SET t{9} v", "MSET t{9}a v", "EXEC"})[3] == array({ok, ok}));
  for (const std::string& key : words("t1 t2 t3 t4 t5 t6 t{7} t{9} t{9}a")) {
    INFO(key);
    CHECK((client.number("TTL " + key) > 900 && client.number("TTL " + key) <= 1000));
  }
  CHECK(client.pipeline({"TTL plain", "TTL plain{7}"}) == Strings(2, integer(-1)));
  client("SET t8 w KEEPTTL");
  CHECK(client.number("TTL t8") <= 50);
  for (const char* line :
       {"SET t1 v EX 0", "SET t1 v EX 1 PX 1", "SET t1 v NX XX", "SET t1 v EX", "MSET t1 v t1"})
    CHECK(client(line) == redis(line));
}

TEST_CASE("ttl_jitter spreads TTLs, but not deadlines or locks", "[simulated]") {
  config::Rules rules;
  rules.add("").ttl_jitter = 0.08;
  rules::TtlPolicy policy(rules);
  const auto rewrite = [&](const std::string& line) {
    const Strings texts = words(line);
    return policy.rewrite(std::vector<std::string_view>(texts.begin(), texts.end()));
  };
  for (const char* line :
       {"SET k v", "SET k v NX PX 1000", "SET k v EX 9 nx", "SET k v EXAT 2000000000",
        "SET k v PXAT 2000000000000", "SETEX k 0 v", "MSET k v", "SETNX k v"}) {
    CHECK(rewrite(line).empty());
  }

  Stack stack({rule("ttl: 1000s, ttl_jitter: 8%")});
  for (const char* line : {"SET k v", "SET k v EX 1000", "SETEX k 1000 v", "PSETEX k 1000000 v",
                           "MSET k v", "CACHE.SET k v EX 1000"}) {
    std::set<long long> ttls;
    for (int i = 0; i < 100; ++i)
      ttls.insert(*resp::integer_of(stack.client.pipeline({line, "TTL k"})[1]));
    INFO(line);
    CHECK((*ttls.begin() >= 915 && *ttls.begin() < 980));
    CHECK((*ttls.rbegin() > 1020 && *ttls.rbegin() <= 1080));
  }
}

TEST_CASE("sliding_ttl renews what is read, in few writes, and hits stay hits", "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url(), {rule("sliding_ttl: 1000s")});
  Conn client = nearside.connect();
  client.pipeline({"SET k v EX 100", "SET unread v EX 100", "SET long v EX 5000", "HSET h f v",
                   "HSET kept f v", "EXPIRE h 100", "SET new v"});
  client.pipeline({"GET long", "HGET kept f", "HGET h f"});
  client("GET k");
  const long long misses = nearside.stat("misses");
  CHECK(eventually([&] { return client("GET k") == bulk("v") && nearside.stat("renewals") == 2; }));
  client.pipeline(Strings(1000, "GET k"));
  CHECK(nearside.stat("misses") <= misses + 1);
  CHECK(nearside.stat("renewals") == 2);
  for (const char* line : {"TTL k", "TTL h", "TTL new"}) CHECK(client.number(line) > 900);
  CHECK(client.number("TTL unread") <= 100);
  CHECK(client.number("TTL long") > 4000);
  CHECK(client.number("TTL kept") == -1);
  client.pipeline({"EXISTS unread", "SET k w EX 100", "GET k"});
  CHECK(eventually([&] { return client.number("TTL k") > 900; }));
  CHECK(client.number("TTL unread") <= 100);
}

TEST_CASE("fallback_prefix reads the older key, and never brings a deleted one back",
          "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(redis.url(),
                          {"rules=[{prefix: 'v2:', fallback_prefix: 'v1:'}, {prefix: 'v2:k'}]"});
  Conn client = nearside.connect();
  client("MSET v1:k old v1:both old v2:both new");
  CHECK(client("MGET v2:k v2:both v2:none") == array({bulk("old"), bulk("new"), nil}));
  CHECK(warm(client, "GET v2:k") == bulk("old"));
  CHECK(client("CACHE.FETCH v2:k") == array({bulk("hit"), bulk("old"), nil}));
  CHECK(client.pipeline({"SET v1:k newer", "GET v2:k", "DEL v2:k v2:both v2:none"}) ==
        Strings{ok, bulk("newer"), integer(2)});

  for (const Strings& deletion :
       {Strings{"DEL v2:k"}, Strings{"MULTI", "UNLINK v2:k", "EXEC"}, Strings{"GETDEL v2:k"},
        Strings{"CACHE.SET v2:k w PX 1", "BLPOP q 0.01"}, Strings{"EXPIRE v2:k 0"},
        Strings{"PEXPIRE v2:k 1", "BLPOP q 0.01"}, Strings{"CACHE.INVALIDATE KEY v2:k"},
        Strings{"CACHE.INVALIDATE TAG t"}, Strings{"CACHE.INVALIDATE PREFIX v2"},
        Strings{"GET v2:k", "CACHE.INVALIDATE PATTERN *2:?"}}) {
    INFO(deletion[0]);
    client.pipeline({"MSET v1:k old", "CACHE.SET v2:k new TAG t"});
    client.pipeline(deletion);
    CHECK(client("GET v2:k") == nil);
  }
  CHECK(client.pipeline({"SET v1:t once", "GETDEL v2:t", "GET v2:t"}) ==
        Strings{ok, bulk("once"), nil});
  client.pipeline(
      {"SET v1:k old", "SET v2:k new EX 100", "SET v1:j old", "EXPIRE v2:j 5", "SET v2:j v XX"});
  CHECK(client("MGET v1:k v2:j") == array({bulk("old"), bulk("old")}));
  CHECK(client.number("PTTL v1:k") < client.number("PTTL v2:k"));
}

TEST_CASE("rules about loaders and TTLs that cannot work are refused", "[simulated]") {
  const auto [body, error] = GENERATE(table<std::string, std::string>({
      {"ttl_jitter: 8", "must be from 0 to 0.9"},
      {"refresh_ahead: -1", "must be from 0"},
      {"fallback_prefix: ''", "own prefix"},
      {"adaptive_ttl: {min: 2h, max: 1h}", "min is above its max"},
      {"adaptive_ttl: {factor: 2}", "takes only multiplier, min, max"},
      {"loader: {timeout: 1s}", "needs a url with {key}"},
      {"loader: 'http://{key}/'", "host name"},
      {"loader: 'ftp://h/{key}'", "http:// or https://"},
      {"loader: {url: 'https://h/{key}', ca_file: absent}", "loader.ca_file: cannot use"},
  }));
  Process process({NEARSIDE_BINARY, "--check-config", "--set", rule(body)});
  CHECK(process.wait() == 2);
  CHECK_THAT(process.output(), Contains(error));
}

TEST_CASE("a SET that compares the old value gets the rule's TTL, without jitter", "[simulated]") {
  config::Rule rule;
  rule.ttl = std::chrono::minutes(1);
  rule.ttl_jitter = 0.5;
  const config::Rules rules(rule);
  const std::vector<std::string_view> set{"SET", "k", "new", "IFEQ", "EX"};
  CHECK(rules::TtlPolicy(rules).rewrite(set) == encode(words("SET k new IFEQ EX PX 60000")));
}

}  // namespace nearside::test
