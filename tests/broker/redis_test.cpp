#include "support/certificates.hpp"
#include "support/regions.hpp"

namespace nearside::test {
namespace {

struct RedisBroker {
  Redis server;
  BrokerControls controls{server.url(),
                          [this](const std::string& message) {
                            server.direct().call({"PUBLISH", "nearside-invalidations", message});
                          },
                          [this] { server.stop(); }, [this] { server.start(); }};
};

}  // namespace

TEST_CASE_METHOD(RedisBroker, "Redis pub/sub carries invalidations between regions",
                 "[simulated]") {
  check_carries_invalidations(controls, Appliers::every_sidecar);
}

TEST_CASE_METHOD(RedisBroker, "while a Redis broker is down, callers are told", "[simulated]") {
  check_outage(controls);
}

TEST_CASE_METHOD(SecureRedis, "a Redis broker takes a login and TLS") {
  redis("ACL SETUSER relay on >s3cret +publish +subscribe &own-topic");
  Strings settings = files.settings("regions.tls", "ca", true);
  settings.emplace_back("regions.topic=own-topic");
  CHECK(try_broker(url("relay:s3cret@localhost"), settings) == integer(0));
  CHECK_THAT(try_broker(url("relay:s3cret!@localhost"), settings), Contains("WRONGPASS"));
  CHECK_THAT(try_broker(url("relay:s3cret@127.0.0.1"), settings), Contains("mismatch"));
}

TEST_CASE_METHOD(RedisBroker, "a caller cannot have other regions delete what it may not",
                 "[simulated]") {
  Region eu("eu", server.url());
  eu.redis("ACL SETUSER app on >pw +@all ~app:*");
  Conn client = eu.sidecars.front().connect();
  client("AUTH app pw");
  for (const char* line : {"CACHE.INVALIDATE PREFIX secret:", "CACHE.INVALIDATE PREFIX ap",
                           "CACHE.INVALIDATE PATTERN *app:", "CACHE.INVALIDATE KEY secret",
                           "CACHE.INVALIDATE TAG t", "DEL secret"}) {
    CHECK_THAT(client(line), StartsWith("-NOPERM"));
  }
  eu.redis("ACL SETUSER reader on >pw +@read ~*");
  CHECK_THAT(
      eu.sidecars.front().connect().pipeline({"AUTH reader pw", "CACHE.INVALIDATE TAG t"})[1],
      StartsWith("-NOPERM"));
  CHECK(eu.stat("region_sent") == 0);
  CHECK(client("CACHE.INVALIDATE PATTERN app:*") == integer(0));
}

TEST_CASE("settings under regions that cannot work are refused", "[simulated]") {
  const auto [settings, error] = GENERATE(table<std::string, std::string>({
      {"name=eu", "need regions.broker"},
      {"broker=redis://h", "needs regions.name"},
      {"name=e.u", "letters, digits"},
      {"name=eu broker=amqp://s3cret@h", "expected redis://"},
      {"name=eu broker=nats://h/subject", "regions.topic names"},
      {"name=eu broker=redis://a,b", "one host"},
      {"name=eu broker=kafka://s3cret@h", "needs a user"},
      {"name=eu broker=redis://h tls.ca_file=x", "regions.tls is set, but"},
      {"name=eu broker=rediss://h tls.ca_file=absent", "regions.tls.ca_file: cannot use"},
      {"name=eu broker=redis://h nats.credentials=x", "needs a NATS broker"},
      {"name=eu broker=kafka://h kafka.mechanism=scram-sha-256", "whose URL has a login"},
  }));
  Strings command{NEARSIDE_BINARY, "--check-config"};
  for (const std::string& setting : words(settings))
    command.insert(command.end(), {"--set", "regions." + setting});
  Process process(command);
  CHECK(process.wait() == 2);
  CHECK_THAT(process.output(), Contains(error) && !Contains("s3cret"));
}

}  // namespace nearside::test
