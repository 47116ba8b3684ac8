#include <csignal>
#include <filesystem>

#include "support/servers.hpp"

namespace nearside::test {
namespace {

std::pair<int, std::string> run(Strings flags, const Strings& environment = {}) {
  flags.insert(flags.begin(), {NEARSIDE_BINARY, "--admin=off"});
  Process process(flags, environment);
  const int exit_code = process.wait();
  return {exit_code, process.output()};
}

config::Address embedded_address(const std::string& log) {
  const std::size_t start = log.find("redis-cli -s ") + 13;
  return config::unix_address(log.substr(start, log.find('\n', start) - start));
}

}  // namespace

TEST_CASE("the command line informs and checks") {
  CHECK_THAT(run({"--version"}).second, StartsWith("nearside 0."));
  CHECK_THAT(run({"--help"}).second, Contains("--upstream"));
  CHECK(run({"--check-config", "--config", NEARSIDE_SOURCE_DIR "/config/nearside.yaml"}).first ==
        0);
  const auto [code, printed] =
      run({"--print-config", "--default-upstream", "embedded", "--set", "cache.max_memory=1gb"},
          {"NEARSIDE_UPSTREAM_URL=redis://:hunter2@db", "NEARSIDE_SERVICE_HOST=x"});
  CHECK(code == 0);
  CHECK_THAT(printed, Contains("max_memory: 1GiB") && Contains("redis://:***@db:6379") &&
                          Contains("ignoring NEARSIDE_SERVICE_HOST"));
}

TEST_CASE("bad settings exit with 2 and show no secret") {
  const auto [flags, message] = GENERATE(table<Strings, std::string>({
      {{"--set", "cache.max_mem=1"}, "the nearest known name is 'cache.max_memory'"},
      {{"--set", "hunter2"}, "NAME=VALUE"},
      {{"--password=hunter2"}, "unknown flag --password"},
      {{"redis://:hunter2@h"}, "belongs to no flag"},
      {{"--listen", "6380"}, "--listen: listen: expected host:port"},
      {{"--config", "/no/such.yaml"}, "no such file"},
      {{"--upstream"}, "--upstream"},
  }));
  const auto [code, output] = run(flags);
  CHECK(code == 2);
  CHECK_THAT(output, Contains(message, Catch::CaseSensitive::No) && !Contains("hunter2"));
}

TEST_CASE("Nearside listens on IPv4 and IPv6 and Unix sockets") {
  const TempDir directory;
  Redis redis({"--unixsocket", directory.path("redis.sock")});
  for (const std::string& address :
       Strings{"127.0.0.1:0", "[::1]:0", "unix:" + directory.path("n.sock")}) {
    const Nearside nearside("unix://" + directory.path("redis.sock"), {"listen=" + address});
    CHECK(nearside.connect()("PING") == pong);
    const auto [code, output] =
        run({"--listen", nearside.address().to_string(), "--upstream", redis.url()});
    CHECK(code == 1);
    CHECK_THAT(output, Contains("address already in use"));
  }
  CHECK_FALSE(std::filesystem::exists(directory.path("n.sock")));
}

TEST_CASE("a stale socket file is replaced and any other file is kept") {
  const TempDir directory;
  Redis redis;
  const std::string address = "unix:" + directory.path("n.sock");
  {
    const Process killed(
        {NEARSIDE_BINARY, "--admin=off", "--listen", address, "--upstream", redis.url()});
    REQUIRE(eventually([&] { return count_of(killed.output(), "listening") == 1; }));
  }
  CHECK(Nearside(redis.url(), {"listen=" + address}).connect()("PING") == pong);
  CHECK(run({"--listen", "unix:" + directory.write("data", "precious"), "--upstream", redis.url()})
            .first == 1);
  CHECK(read_file(directory.path("data")) == "precious");
}

TEST_CASE("the embedded Redis serves the usual tools") {
  std::string socket_path;
  {
    const Nearside nearside("embedded");
    const std::string port = std::to_string(nearside.address().port);
    Process benchmark({"redis-benchmark", "-p", port, "-q", "-n", "500", "-P", "4"});
    CHECK(benchmark.wait() == 0);
    CHECK_THAT(benchmark.output(), Contains("MSET") && !Contains("WARNING") && !Contains("rror"));

    socket_path = embedded_address(nearside.log()).path;
    Conn(embedded_address(nearside.log()))("SET k direct");
    Process cli({"redis-cli", "-p", port, "GET", "k"});
    cli.wait();
    CHECK(cli.output() == "direct\n");
  }
  CHECK_FALSE(std::filesystem::exists(socket_path));
}

TEST_CASE("Nearside and its embedded Redis end together") {
  const TempDir directory;
  Process nearside(
      {NEARSIDE_BINARY, "--admin=off", "--upstream", "embedded", "--listen", "127.0.0.1:0"},
      {"TMPDIR=" + directory.path()});
  REQUIRE(eventually([&] { return count_of(nearside.output(), "listening") == 1; }));
  Conn direct(embedded_address(nearside.output()));
  SECTION("when Nearside is killed") {
    nearside.signal(SIGKILL);
  }
  SECTION("when Nearside is asked to stop") {
    nearside.signal(SIGTERM);
    CHECK(nearside.wait() == 0);
  }
  SECTION("when Redis stops") {
    direct.send({"SHUTDOWN"});
    CHECK(nearside.wait() == 1);
  }
  CHECK(direct.read() == closed);
}

TEST_CASE("a missing redis-server is named") {
  const auto [code, output] =
      run({"--upstream", "embedded", "--listen", "127.0.0.1:0"}, {"PATH=/nowhere"});
  CHECK(code == 1);
  CHECK_THAT(output, Contains("cannot run redis-server"));
}

}  // namespace nearside::test
