#include <fmt/format.h>

#include "simulator/line.hpp"
#include "support/certificates.hpp"

namespace nearside::test {
namespace {

std::string cli(const Nearside& nearside, const std::string& arguments) {
  Process process(words(fmt::format("redis-cli -p {} {}", nearside.address().port, arguments)));
  process.wait();
  return process.output();
}

}  // namespace

TEST_CASE_METHOD(SecureRedis, "everything passes through TLS to Redis") {
  Strings settings = files.settings("upstream.tls", "ca", true);
  const std::string host = GENERATE("localhost", "127.0.0.1");
  if (host != "localhost") settings.emplace_back("upstream.tls.server_name=localhost");
  const Nearside nearside(url(host), settings);
  Conn client = nearside.connect();
  const std::string value(3 << 20, 'v');
  CHECK(client.call({"SET", "big", value}) == ok);
  CHECK((client("GET big") == bulk(value)));
  CHECK(client.pipeline({"SELECT 0", "BLPOP q 0.01"}).back() == "*-1\r\n");
  CHECK(client.pipeline(Strings(20'000, "INCR n")).back() == integer(20'000));
  warm(client, "GET k");
  redis("SET k new");
  client("TIME");
  CHECK(client("GET k") == bulk("new"));
}

TEST_CASE_METHOD(SecureRedis, "a failed handshake with Redis is reported with its cause",
                 "[simulated]") {
  const auto check = [&](const std::string& upstream, const Strings& settings,
                         const std::string& cause) {
    const Nearside nearside(upstream, settings);
    CHECK_THAT(nearside.connect()("SET k v"),
               Contains("TLS handshake failed") && Contains(cause) && Contains("not sent"));
    CHECK_THAT(nearside.log(), Contains(cause));
  };
  check(url("localhost"), files.settings("upstream.tls", "other", true),
        "certificate verify failed");
  check(url("localhost"), files.settings("upstream.tls", "", true), "certificate verify failed");
  check(url("127.0.0.1"), files.settings("upstream.tls", "ca", true), "IP address mismatch");
  Strings misnamed = files.settings("upstream.tls", "ca", true);
  misnamed.emplace_back("upstream.tls.server_name=elsewhere");
  check(url("localhost"), misnamed, "hostname mismatch");
  check(url("localhost"), files.settings("upstream.tls", "ca", false), "certificate required");
  check(fmt::format("rediss://localhost:{}", redis.port()), {"upstream.timeout=300ms"}, "");
  CHECK(redis("DBSIZE") == integer(0));
}

TEST_CASE("the server's name is sent in the handshake", "[simulated]") {
  sim::Door door("scripted");
  const Nearside nearside("rediss://" + door.address().to_string(),
                          {"upstream.tls.server_name=cache.example", "upstream.timeout=200ms"});
  Conn server(Wire::over(door.accept(sim::now() + 30s)));
  CHECK(count_of(server.read_to_end(), "cache.example") == 1);
}

TEST_CASE("the listener speaks TLS and can ask for client certificates") {
  const Certificates files;
  const bool mutual = GENERATE(false, true);
  Redis redis;
  Nearside nearside(redis.url(), files.settings("tls", mutual ? "ca" : "", true));
  nearside.speaks_tls = true;
  const std::string trusting = "--tls --cacert " + files.path("ca.crt");
  const auto with = [&](const std::string& name) {
    return fmt::format("{} --cert {} --key {}", trusting, files.path(name + ".crt"),
                       files.path(name + ".key"));
  };
  const std::string value(3 << 20, 'v');
  redis.direct().call({"SET", "big", value});
  CHECK((cli(nearside, with("leaf") + " GET big") == value + '\n'));
  CHECK((cli(nearside, trusting + " PING") == "PONG\n") == !mutual);
  CHECK((cli(nearside, with("other") + " PING") == "PONG\n") == !mutual);
  CHECK(cli(nearside, "SET plain 1") != "OK\n");
  CHECK(eventually(
      [&] { return count_of(nearside.log(), "TLS handshake failed") == (mutual ? 3 : 1); }));
  if (mutual) CHECK_THAT(nearside.log(), Contains("peer did not return a certificate"));

  Process load(
      words(fmt::format("redis-benchmark -p {} {} -t set,get -n 2000 -P 16 -d 5000 -c 5 -q",
                        nearside.address().port, with("leaf"))));
  CHECK(load.wait() == 0);
}

TEST_CASE("certificates that cannot be used are bad settings") {
  const Certificates files;
  const auto check = [&](const std::string& cert, const std::string& key,
                         const std::string& message) {
    Process process({NEARSIDE_BINARY, "--check-config", "--set",
                     "tls.cert_file=" + files.path(cert), "--set",
                     "tls.key_file=" + files.path(key)});
    CHECK(process.wait() == 2);
    CHECK_THAT(process.output(), Contains(message));
  };
  check("missing.crt", "leaf.key", "no such file");
  check("leaf.crt", "other.key", "tls.key_file: cannot use");
  check("leaf.key", "leaf.key", "tls.cert_file: cannot use");
}

}  // namespace nearside::test
