#include <poll.h>
#include <sys/socket.h>

#include <regex>

#include <absl/strings/str_split.h>
#include <fmt/format.h>
#include <nlohmann/json.hpp>

#include "nearside/base/histogram.hpp"
#include "support/servers.hpp"

namespace nearside::test {
namespace {

using nlohmann::json;

double metric(const Nearside& nearside, const std::string& series) {
  const std::string text = nearside.get("/metrics").body;
  const std::size_t at = text.find("\nnearside_" + series + ' ');
  if (at == std::string::npos) throw std::runtime_error("no " + series + " in " + text);
  return std::stod(text.substr(at + series.size() + 11));
}

void check_passes(const Strings& command) {
  Process process(command);
  const int exit_code = process.wait();
  INFO(process.output());
  CHECK(exit_code == 0);
}

bool is_readable(const net::Descriptor& socket) {
  pollfd state{socket.get(), POLLIN, 0};
  return poll(&state, 1, 0) == 1;
}

// Gives the body of the next request, which gets this response.
std::string serve_one(const net::Descriptor& listener, const std::string& response) {
  REQUIRE(eventually([&] { return is_readable(listener); }));
  Conn conn{net::Descriptor(accept4(listener.get(), nullptr, nullptr, SOCK_CLOEXEC))};
  REQUIRE(eventually([&] { return conn.has_input(); }));
  conn.write(response);
  const std::string request = conn.read_to_end();
  CHECK_THAT(request, StartsWith("POST /v1/traces HTTP/1.1\r\n") && Contains("Basic dTpw\r\n"));
  return request.substr(request.find("\r\n\r\n"));
}

}  // namespace

TEST_CASE("a histogram estimates quantiles within its buckets") {
  Histogram histogram;
  CHECK(histogram.quantile(0.5) == 0);
  histogram.add(std::chrono::microseconds(100), 99);
  const Histogram earlier = histogram;
  histogram.add(std::chrono::hours(1));
  CHECK(histogram.quantile(0.495) == Approx(75e-6));
  CHECK(histogram.since(earlier).count() == 1);
  CHECK(histogram.since(earlier).quantile(0.5) == 10);
}

TEST_CASE("the metrics count by tier, rule and reason, and pass promtool") {
  Stack stack({R"(rules=[{prefix: "u:", bloom: true}, {prefix: "q\"\\\n", stale_if_error: 1h}])",
               "telemetry.labels.env=prod", "cache.max_entries=2"});
  const Nearside& nearside = stack.nearside;
  REQUIRE(eventually([&] { return nearside.stat("bloom_ready") == 1; }));
  for (const char* line :
       {"SET u:secret v", "GET u:secret", "GET u:secret", "GET a", "GET b", "GET c"})
    stack.client(line);
  warm(stack.client, "GET u:absent");
  CHECK(metric(nearside, R"(hits_total{env="prod",rule="u:",tier="memory"})") == 1);
  CHECK(metric(nearside, R"(hits_total{env="prod",rule="u:",tier="bloom"})") == 1);
  CHECK(metric(nearside, R"(misses_total{env="prod",reason="cold",rule=""})") == 3);
  CHECK(metric(nearside, R"(evictions_total{env="prod",reason="evicted"})") == 2);
  CHECK(metric(nearside, R"(rule_entries{env="prod",rule=""})") +
            metric(nearside, R"(rule_entries{env="prod",rule="u:"})") ==
        2);

  const std::string forwarded = R"(request_duration_seconds_count{env="prod",served="redis"})";
  const double before = metric(nearside, forwarded);
  stack.client.pipeline({"SET a v", "BLPOP q 0.01", "INCR n"});
  CHECK(metric(nearside, forwarded) == before + 2);

  const std::string text = nearside.get("/metrics").body;
  CHECK_THAT(text, !Contains("secret") && Contains(R"(rule="q\"\\\\\\x0a")"));
  const TempDir directory;
  check_passes({"sh", "-c", "promtool check metrics <" + directory.write("metrics", text)});

  const std::string node = fmt::format(R"({{env="prod",node="127.0.0.1:{}"}})", stack.redis.port());
  CHECK(metric(nearside, "upstream_duration_seconds_count" + node) >= 7);
  stack.redis.stop();
  CHECK(eventually([&] {
    return metric(nearside, "breaker_open" + node) == 1 &&
           metric(nearside, R"(staleness_seconds{env="prod"})") > 1;
  }));
}

TEST_CASE_METHOD(Stack, "the alerts fire as they should, and name only metrics that exist") {
  check_passes(
      {"promtool", "test", "rules", NEARSIDE_SOURCE_DIR "/tests/telemetry/alerts_test.yaml"});

  // As recording rules, the dashboard's queries can be checked too.
  const std::string dashboard = read_file(NEARSIDE_SOURCE_DIR "/deploy/grafana/nearside.json");
  json rules;
  const json panels = json::parse(dashboard)["panels"];
  for (const json& panel : panels) {
    for (const json& target : panel["targets"]) {
      rules.push_back({{"record", fmt::format("r{}", rules.size())},
                       {"expr", std::regex_replace(target["expr"].get<std::string>(),
                                                   std::regex(R"(\$__rate_interval)"), "1m")}});
    }
  }
  const TempDir directory;
  check_passes(
      {"promtool", "check", "rules",
       directory.write("rules", json{{"groups", {{{"name", "g"}, {"rules", rules}}}}}.dump())});

  const std::string used = dashboard +
                           read_file(NEARSIDE_SOURCE_DIR "/deploy/prometheus/alerts.yaml") +
                           read_file(NEARSIDE_SOURCE_DIR "/docs/operations.md");
  client.pipeline(Strings(300, "GET k"));
  const std::string served = nearside.get("/metrics").body;
  const std::regex name("nearside_[a-z_]+[a-z]");
  for (auto it = std::sregex_iterator(used.begin(), used.end(), name); it != std::sregex_iterator();
       ++it) {
    INFO(it->str());
    CHECK(count_of(served, '\n' + it->str() + ' ') + count_of(served, '\n' + it->str() + '{') +
              count_of(served, '\n' + it->str() + "_sum") >
          0);
  }
}

TEST_CASE("StatsD gets growth and gauges, with tags that stay tags") {
  const net::Descriptor server = bind_to_loopback(SOCK_DGRAM);
  Stack stack({fmt::format("telemetry.statsd=localhost:{}", net::local_address(server.get()).port),
               "telemetry.labels={env: prod}", "rules=[{prefix: 'a,b|'}]"});
  warm(stack.client, "GET a,b|1");
  stack.client.pipeline(Strings(9, "GET a,b|1"));

  std::string received;
  const std::string last = "nearside.entries:1|g|#env:prod\n";
  REQUIRE(eventually([&] {
    std::array<char, 2000> datagram{};
    for (ssize_t size = 0; (size = recv(server.get(), datagram.data(), 2000, MSG_DONTWAIT)) > 0;) {
      CHECK(size <= 1400);
      received.append(datagram.data(), static_cast<std::size_t>(size)) += '\n';
    }
    return count_of(received, last) >= 3;
  }));
  long long hits = 0;
  for (const std::string& line : Strings(absl::StrSplit(received, '\n'))) {
    if (line.ends_with(R"(|c|#env:prod,rule:a\x2cb\x7c,tier:memory)"))
      hits += field(line, "nearside.hits");
  }
  CHECK(hits == 10);
  CHECK_THAT(received, Contains("nearside.request_duration_seconds.p99:"));
}

TEST_CASE("spans reach an OTLP collector with their command, rule and tier") {
  const net::Descriptor collector = listen_on_loopback();
  Stack stack({"telemetry.otlp=http://u:p@" + net::local_address(collector.get()).to_string(),
               "telemetry.sample=1", "telemetry.labels.env=prod", "rules=[{prefix: 'u:'}]"});
  for (const char* line : {"SET u:secret hidden", "GET u:secret", "GET u:secret", "INCR u:secret",
                           "CLIENT ID", "hidden", "CACHE.GET"}) {
    stack.client(line);
  }
  Strings spans;
  while (spans.size() < 7) {
    const std::string body = serve_one(
        collector, "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}");
    CHECK_THAT(body, Contains("prod") && !Contains("secret") && !Contains("hidden"));
    const json batch = json::parse(body)["resourceSpans"][0]["scopeSpans"][0]["spans"];
    for (const json& span : batch) {
      CHECK(span["traceId"].get<std::string>().size() == 32);
      CHECK(span["spanId"].get<std::string>().size() == 16);
      CHECK(std::abs(std::stoll(span["endTimeUnixNano"].get<std::string>()) / 1'000'000'000 -
                     std::time(nullptr)) < 100);
      std::map<std::string, std::string> named;
      for (const json& item : span["attributes"]) named[item["key"]] = item["value"]["stringValue"];
      spans.push_back(fmt::format("{} {} {} {}", span["name"].get<std::string>(),
                                  named["nearside.rule"], named["nearside.tier"],
                                  span["status"]["code"].get<int>()));
    }
  }
  CHECK(spans == Strings{"SET u: redis 0", "GET u: redis 0", "GET u: memory 0", "INCR u: redis 2",
                         "CLIENT ID  redis 0", "UNKNOWN  redis 2", "CACHE.GET  none 2"});
  CHECK(stack.nearside.stat("spans_dropped") == 0);

  const auto answer = [&](int status) {
    return serve_one(
        collector,
        fmt::format("HTTP/1.1 {} X\r\nRetry-After: 0\r\nContent-Length: 0\r\n\r\n", status));
  };
  const std::string refused = answer(503);
  CHECK(answer(429) == refused);
  CHECK(answer(200) == refused);
  CHECK(eventually([&] { return count_of(stack.nearside.log(), "HTTP status 503") == 1; }));
  CHECK(stack.nearside.stat("spans_dropped") == 0);
  const std::string malformed = answer(400);
  CHECK(eventually([&] { return stack.nearside.stat("spans_dropped") > 0; }));
  CHECK(answer(200) != malformed);
}

TEST_CASE("a collector that never answers costs spans, not requests") {
  const net::Descriptor collector = listen_on_loopback();
  Stack stack({"telemetry.otlp=http://" + net::local_address(collector.get()).to_string(),
               "telemetry.sample=0.1"});
  warm(stack.client, "GET k");
  for (int i = 0; i < 10; ++i)
    REQUIRE(stack.client.pipeline(Strings(10'000, "GET k")).back() == nil);
  const long long dropped = stack.nearside.stat("spans_dropped");
  CHECK((dropped > 4000 && dropped < 7500));
}

TEST_CASE("the log can be JSON, and repeats are left out", "[simulated]") {
  Stack stack({"log.format=json"});
  for (int i = 0; i < 30; ++i) CHECK(stack.nearside.connect()("POST / HTTP/1.1") == closed);
  stack.client("CACHE.WARM \"a\\\"\\\\\\n\\xff\"");
  REQUIRE(
      eventually([&] { return count_of(stack.nearside.log(), "left out 20 lines such as") == 1; }));
  Strings messages;
  for (const std::string& line :
       Strings(absl::StrSplit(stack.nearside.log(), '\n', absl::SkipEmpty())))
    messages.push_back(json::parse(line)["message"]);
  CHECK_THAT(messages, VectorContains(std::string(R"(warmed 'a"\\x0a\xff': 0 keys)")));
  CHECK(count_of(stack.nearside.log(), "closing client") == 11);
}

}  // namespace nearside::test
