// What Nearside tells an operator about the traffic.
#include <yaml-cpp/yaml.h>

#include "nearside/resp/reader.hpp"
#include "support/servers.hpp"

namespace nearside::test {
namespace {

using Row = std::map<std::string, std::string>;

std::vector<Row> rows_of(const std::string& reply) {
  std::vector<Row> rows;
  for (const std::string_view item : resp::elements_of(reply)) {
    const auto texts = resp::scalars_of(item);
    Row& row = rows.emplace_back();
    for (std::size_t i = 0; i + 1 < texts.size(); i += 2) row[std::string(texts[i])] = texts[i + 1];
  }
  return rows;
}

Row row_for(Conn& client, const std::string& command, const std::string& key) {
  for (Row& row : rows_of(client(command + " 100"))) {
    if (row["key"] == key) return row;
  }
  throw std::runtime_error(command + " does not list " + key);
}

// As Nearside itself reads it.
YAML::Node load_advice(Conn& client) {
  const TempDir directory;
  const std::string advice = client.text("CACHE.ADVICE");
  INFO(advice);
  return YAML::Load(output_of(
      {NEARSIDE_BINARY, "--print-config", "--config", directory.write("advice", advice)}));
}

}  // namespace

TEST_CASE_METHOD(Stack,
                 "each command is counted and timed, and no key or unknown name becomes a label",
                 "[simulated]") {
  client.pipeline(
      {"SET secret v", "GeT secret", "NOSUCH a", "CLIENT ID", "MULTI", "INCR n", "EXEC"});
  client.pipeline(Strings(10, "GET secret"));
  client("CACHE.STATS");
  const std::string metrics = nearside.get("/metrics").body;
  for (const auto& [name, calls] : {std::pair("get", 11),
                                    {"set", 1},
                                    {"other", 1},
                                    {"client|id", 1},
                                    {"multi", 1},
                                    {"incr", 1},
                                    {"exec", 1},
                                    {"cache.stats", 1}})
    CHECK_THAT(metrics, Contains(fmt::format("nearside_command_calls_total{{command=\"{}\"}} {}\n",
                                             name, calls)));
  CHECK_THAT(metrics,
             Contains("nearside_command_duration_seconds_count{command=\"get\"} 11\n") &&
                 Contains("nearside_command_duration_seconds_count{command=\"exec\"} 1\n") &&
                 !Contains("secret") && !Contains("nosuch"));
}

TEST_CASE("the slow log tells waiting for Redis from waiting here, and holds no value",
          "[simulated]") {
  Stack stack({"telemetry.slow=50ms"});
  auto& [redis, nearside, client] = stack;
  client("SET warm up");
  redis("CLIENT PAUSE 400 WRITE");
  client.pipeline({"SET paused secret", "CACHE.INSPECT behind"});
  client("BLPOP blocked 0.1");
  CHECK_THAT(client("CACHE.SLOWLOG"), !Contains("secret") && !Contains("blocked"));

  Row paused = row_for(client, "CACHE.SLOWLOG", "paused");
  CHECK(paused["command"] == "set");
  CHECK(paused["node"] == fmt::format("127.0.0.1:{}", redis.port()));
  CHECK(std::stoll(paused["redis_us"]) > std::stoll(paused["here_us"]));
  CHECK(std::stoll(paused["duration_us"]) ==
        std::stoll(paused["redis_us"]) + std::stoll(paused["here_us"]));
  Row behind = row_for(client, "CACHE.SLOWLOG", "behind");
  CHECK(behind["redis_us"] == "0");
  CHECK(behind["node"].empty());
  CHECK(rows_of(client("CACHE.SLOWLOG 1")).size() == 1);
  CHECK_THAT(client("CACHE.SLOWLOG many"), Contains("expected a count"));
  CHECK(client("CACHE.SLOWLOG RESET") == ok);
  CHECK_THAT(client("CACHE.SLOWLOG"), !Contains("paused"));
}

TEST_CASE_METHOD(Stack, "large keys are listed by request and by reply, streamed ones too",
                 "[simulated]") {
  redis("SETRANGE huge 3000000 v");
  redis("SETRANGE among 40000 v");
  client.call({"MSET", "small", "v", "written", std::string(50'000, 'v')});
  client.pipeline(
      {"GET huge", "MGET small among", "MULTI", "SET queued " + std::string(20'000, 'v'), "EXEC"});
  const auto rows = rows_of(client("CACHE.BIGKEYS 4"));
  REQUIRE(rows.size() == 4);
  CHECK(rows[3].at("key") == "queued");
  CHECK(rows[0] == Row{{"key", "huge"}, {"request_bytes", "0"}, {"reply_bytes", "3000013"}});
  CHECK(rows[1] == Row{{"key", "written"}, {"request_bytes", "50007"}, {"reply_bytes", "0"}});
  CHECK(rows[2].at("key") == "among");
}

TEST_CASE_METHOD(Stack, "a large key of an inline transaction is listed under its own name",
                 "[simulated]") {
  client("PING");
  const std::string value(20'000, 'v');
  client.write(fmt::format("MULTI\r\nSET first {0}{0}\r\nSET later {0}\r\nEXEC\r\n", value));
  CHECK(client.read(4).back() == array({ok, ok}));
  const auto rows = rows_of(client("CACHE.BIGKEYS 2"));
  REQUIRE(rows.size() == 2);
  CHECK(rows[0].at("key") == "first");
  CHECK(rows[1].at("key") == "later");
}

TEST_CASE("a caller is told only of its own user's keys, also after a change to the ACLs",
          "[simulated]") {
  Stack stack({"telemetry.slow=0"});
  auto& [redis, nearside, client] = stack;
  redis("ACL SETUSER other on >pw ~* +@all");
  client.pipeline(Strings(50'000, "GET mine:1"));
  client("ACL SETUSER default on");
  Conn later = nearside.connect();
  later("GET mine:1");
  CHECK_THAT(nearside.get("/status.json").body, Contains(R"("hot_keys":[["mine:1")"));
  Conn other = nearside.connect();
  other.pipeline({"AUTH other pw", "CACHE.SLOWLOG RESET"});
  for (const char* command :
       {"CACHE.HOTKEYS", "CACHE.BIGKEYS", "CACHE.SLOWLOG 300", "CACHE.PREFIXES"}) {
    CAPTURE(command);
    CHECK_THAT(later(command), Contains("mine:"));
    CHECK_THAT(other(command), !Contains("mine:"));
  }
  CHECK_THAT(nearside.get("/status.json").body,
             !Contains("mine:") && Contains(R"("command":"cache.)"));
}

TEST_CASE("the advice loads as printed, and names what is absent and what does not pay",
          "[simulated]") {
  const std::string mode = GENERATE("serve", "observe");
  Stack stack({"cache.mode=" + mode});
  CHECK(load_advice(stack.client)["rules"].size() == 1);
  const std::string odd = "no\"\n#é:";
  stack.redis.direct().pipeline({"SET fine:1 v", "HSET fine:h f v"});
  for (int i = 0; i < 500; ++i) {
    stack.client.write(encode({"GET", odd + std::to_string(i)}) +
                       encode({"GET", "\xff:" + std::to_string(i)}));
    stack.client.read(2);
    stack.client.pipeline(
        {"INCR rate:1", "GET rate:1", "GET fine:1", fmt::format("HGET fine:h {}", i)});
  }
  std::map<std::string, YAML::Node> rules;
  for (const YAML::Node& rule : load_advice(stack.client)["rules"])
    rules[rule["prefix"].Scalar()] = rule;
  CHECK(rules.size() == 3);
  CHECK(rules.at(odd)["bloom"].IsMap());
  CHECK(rules.at("rate:")["cache"].Scalar() == "false");
  CHECK(rows_of(stack.client("CACHE.PREFIXES 2")).at(1) ==
        Row{{"prefix", "rate:"}, {"reads", "500"}, {"writes", "500"}, {"hit_rate", "0.000"}});
}

TEST_CASE("the advice asks for more memory if that would raise the hit rate", "[simulated]") {
  Stack stack({"cache.max_memory=256KiB"});
  Strings reads;
  for (int i = 0; i < 400; ++i) {
    stack.redis(fmt::format("SETRANGE k:{} 1000 v", i));
    reads.push_back(fmt::format("GET k:{}", i));
  }
  for (int i = 0; i < 10; ++i) stack.client.pipeline(reads);
  const YAML::Node advice = load_advice(stack.client);
  CHECK(advice["cache"]["max_memory"].Scalar() == "512KiB");
  CHECK(advice["rules"].size() == 1);
  CHECK_THAT(stack.nearside.get("/metrics").body,
             Contains(R"(nearside_estimated_hit_ratio{factor="2"} 0.)"));
}

}  // namespace nearside::test
