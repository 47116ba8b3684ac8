#include <csignal>

#include "nearside/config/reload.hpp"
#include "support/certificates.hpp"

namespace nearside::test {
namespace {

// Nearside with a settings file that a test rewrites.
struct Reloadable {
  explicit Reloadable(const std::string& url, const std::string& settings = "")
      : head("listen: 127.0.0.1:0\nadmin: off\n"),
        process({NEARSIDE_BINARY, "--config", write(url, settings)}),
        address(listening_address(process)) {}

  std::string write(const std::string& url, const std::string& settings) const {
    return directory.write("settings.yaml",
                           fmt::format("{}upstream.url: {}\n{}", head, url, settings));
  }

  void hang_up() {
    const std::size_t before = count_of(process.output(), " settings");
    process.signal(SIGHUP);
    REQUIRE(eventually([&] { return count_of(process.output(), " settings") > before; }));
  }

  TempDir directory;
  std::string head;
  Process process;
  config::Address address;
};

int run_probe(const std::string& admin) {
  return Process({NEARSIDE_BINARY, "--probe"}, {"NEARSIDE_ADMIN=" + admin}).wait();
}

}  // namespace

TEST_CASE("started before Redis, Nearside is alive but not ready until it has warmed") {
  Redis redis;
  redis.direct().pipeline({"DEBUG POPULATE 20000", "SAVE"});
  redis.stop();
  const Nearside nearside(redis.url(), {rule("warm: true")});
  CHECK(nearside.get("/healthz").status == 200);
  CHECK(run_probe(nearside.admin().to_string()) == 0);
  CHECK(nearside.get("/readyz").status == 503);
  CHECK_THAT(nearside.get("/readyz").body, Contains("has not been reached"));

  redis.start();
  REQUIRE(eventually([&] { return nearside.get("/readyz").status == 200; }));
  CHECK(nearside.stat("entries") == 20'000);
  CHECK(nearside.connect()("GET key:1") == bulk("value:1"));

  redis.stop();
  CHECK_THAT(nearside.connect()("GET other"), StartsWith("-ERR nearside"));
  CHECK(nearside.get("/readyz").status == 200);
  CHECK(nearside.get("/healthz").status == 200);
}

TEST_CASE("readiness needs the URL's login to work, but not one that clients bring") {
  const Redis redis({"--requirepass", "pw"});
  Nearside without(redis.url(), {rule("warm: true")});
  without.login = "AUTH pw";
  CHECK(eventually([&] { return without.get("/readyz").status == 200; }));
  Nearside useless(redis.url(), {"auth.password=own"});
  useless.login = "AUTH own";
  CHECK_THAT(useless.connect().pipeline({"AUTH own", "GET k"})[1], StartsWith("-NOAUTH"));
  CHECK(useless.get("/readyz").status == 503);
  useless.process().signal(SIGINT);
  useless.process().wait();
  const Nearside wrong(redis.url(":other@"));
  REQUIRE(eventually([&] { return count_of(wrong.log(), "was refused") > 0; }));
  CHECK(wrong.get("/readyz").status == 503);
}

TEST_CASE_METHOD(Stack, "the probe fails when Nearside does not answer") {
  const std::string port = std::to_string(nearside.admin().port);
  CHECK(run_probe("0.0.0.0:" + port) == 0);
  nearside.process().freeze();
  CHECK(run_probe("127.0.0.1:" + port) == 1);
  nearside.process().thaw();
  CHECK(run_probe("127.0.0.1:" + std::to_string(redis.port())) == 1);
  CHECK(run_probe("off") == 2);

  Process rival({NEARSIDE_BINARY, "--upstream", redis.url(), "--listen", "127.0.0.1:0", "--admin",
                 "127.0.0.1:" + port});
  CHECK(rival.wait() == 1);
  CHECK_THAT(rival.output(), Contains("admin: cannot listen"));
}

TEST_CASE("after SIGTERM, old and new connections are served", "[simulated]") {
  const std::string ending = GENERATE("they leave", "grace", "SIGTERM", "SIGINT");
  Stack stack({ending == "grace" ? "shutdown.grace=2s" : "shutdown.grace=1h"});
  Program& process = stack.nearside.process();
  CHECK(stack.client("SET k v") == ok);
  process.signal(SIGTERM);
  REQUIRE(eventually([&] { return stack.nearside.get("/readyz").body == "stopping\n"; }));
  CHECK(stack.client("GET k") == bulk("v"));
  CHECK(stack.nearside.connect()("INCR n") == integer(1));

  if (ending == "they leave") stack.client.close();
  if (ending.starts_with("SIG")) process.signal(ending == "SIGINT" ? SIGINT : SIGTERM);
  CHECK(process.wait() == 0);
}

TEST_CASE("a reload applies rules, budgets and the log, and drops no connection") {
  Redis redis;
  redis("DEBUG POPULATE 2000 key 1000");
  Reloadable nearside(redis.url());
  Conn client(nearside.address);
  const auto stat = [&](const std::string& name) {
    return field(client.text("CACHE.STATS"), name);
  };
  const auto reload = [&](const std::string& settings) {
    nearside.write(redis.url(), settings);
    return client("CACHE.CONFIG RELOAD");
  };
  CHECK(client("CACHE.WARM *") == integer(2000));

  CHECK(reload("cache: {max_memory: 32MiB}\nrules: [{prefix: '', max_age: 1h}]") == ok);
  CHECK(stat("entries") == 2000);
  CHECK(client("CACHE.CONFIG GET cache.max_m*") ==
        array({bulk("cache.max_memory"), bulk("32MiB")}));
  CHECK(reload("cache: {max_entries: 100}") == ok);
  CHECK(eventually([&] { return stat("entries") == 100; }));
  CHECK(reload("cache: {max_memory: 256KiB}\nrules: [{prefix: 'key:', warm: true, bloom: true}]") ==
        ok);
  CHECK(eventually([&] { return stat("entries") > 100 && stat("bloom_ready") == 1; }));
  CHECK(stat("memory_bytes") <= 256 << 10);

  warm(client, "GET key:7");
  const long long hits = stat("hits");
  nearside.write(redis.url(), "log: {format: json}\nrules: [{prefix: 'key:', cache: false}]");
  nearside.hang_up();
  client.pipeline({"GET key:7", "GET key:7"});
  CHECK(stat("hits") == hits);
  CHECK(stat("bloom_ready") == 0);
  CHECK_THAT(nearside.process.output(),
             Contains(R"("level":"info","message":"reloaded the settings"})"));

  CHECK_THAT(reload("limits: {clients: 1}\ncache: {max_memory: lots}"),
             StartsWith("-ERR nearside: keeping the old settings") && Contains("line 5"));
  nearside.hang_up();
  CHECK(Conn(nearside.address)("PING") == pong);
  nearside.directory.write("settings.yaml", "");
  CHECK_THAT(client("CACHE.CONFIG RELOAD"), Contains("empty"));
  CHECK(stat("reload_failures") == 3);
  CHECK_THAT(client("CACHE.CONFIG SET a b"), Contains("expected GET <pattern> or RELOAD"));
}

TEST_CASE("a reload under load gives no wrong reply") {
  const Redis redis;
  Reloadable nearside(redis.url());
  Conn client(nearside.address);
  for (int round = 0; round < 60; ++round) {
    nearside.write(redis.url(), round % 2 == 0 ? "rules: [{prefix: a, bloom: true}, {prefix: k1}]"
                                               : "cache: {policy: arc}");
    Strings lines;
    Strings expected;
    for (int i = 0; i < 100; ++i) {
      lines.insert(lines.end(), {fmt::format("GET k{}", i), fmt::format("INCR k{}", i)});
      expected.insert(expected.end(),
                      {round == 0 ? nil : bulk(std::to_string(round)), integer(round + 1)});
    }
    client.send(lines);
    nearside.process.signal(SIGHUP);
    REQUIRE(client.read(lines.size()) == expected);
    REQUIRE(client.pipeline({"GET k1", "CACHE.CONFIG RELOAD", "GET k1"})[2] ==
            bulk(std::to_string(round + 1)));
  }
}

TEST_CASE("a reload names what needs a restart, and never opens a login to the network") {
  const Redis redis({"--requirepass", "pw"});
  Reloadable nearside(redis.url(":pw@"));
  Conn client(nearside.address);
  nearside.head = "listen: 127.0.0.1:1\nadmin: off\n";
  nearside.write(redis.url(":pw@") + "/3", "cache: {max_entries: 5}");
  CHECK(client("CACHE.CONFIG RELOAD") == "+OK a restart is needed for: listen, upstream.url\r\n");
  CHECK(client("CACHE.CONFIG GET *_entries") == array({bulk("cache.max_entries"), bulk("5")}));
  CHECK_THAT(client("CACHE.CONFIG GET *"), Contains("127.0.0.1:0") && !Contains(":pw@"));

  config::Settings running;
  running.listen = {{"192.0.2.1", 6380}};
  running.password = "guard";
  running.upstream.url = config::parse_upstream_url("redis://:pw@db");
  config::Settings next;
  next.upstream.url = running.upstream.url;
  CHECK_THROWS_WITH(config::keep_fixed_settings(running, next), Contains("would lend the login"));
}

TEST_CASE("a reload applies new passwords") {
  Redis redis({"--requirepass", "old"});
  redis("AUTH old");
  Reloadable nearside(redis.url(":old@"), "auth: {password: first}");
  Conn client(nearside.address);
  Conn stranger(nearside.address);
  CHECK(client.pipeline({"AUTH first", "SET k v"}) == Strings{ok, ok});

  redis("CONFIG SET requirepass new");
  nearside.write(redis.url(":new@"), "auth: {password: second}");
  nearside.hang_up();
  redis("CLIENT KILL TYPE normal");
  CHECK(eventually([&] { return client("GET k") == bulk("v"); }));
  CHECK(client("BLPOP q 0.01") == "*-1\r\n");
  CHECK_THAT(stranger("AUTH first"), StartsWith("-WRONGPASS"));
  CHECK(Conn(nearside.address)("AUTH second") == ok);

  nearside.write(redis.url(":new@"), "");
  nearside.hang_up();
  CHECK(stranger("GET k") == bulk("v"));
  nearside.write(redis.url(":new@"), "auth: {password: third}");
  nearside.hang_up();
  CHECK_THAT(stranger("GET k"), StartsWith("-NOAUTH"));
}

TEST_CASE_METHOD(SecureRedis, "a reload applies new certificates on both sides") {
  const auto settings = [&](const std::string& own, const std::string& ca) {
    return fmt::format(
        "tls: {{cert_file: {0}.crt, key_file: {0}.key}}\n"
        "upstream.tls: {{ca_file: {1}.crt, cert_file: {2}.crt, key_file: {2}.key}}",
        files.path(own), files.path(ca), files.path("leaf"));
  };
  Reloadable nearside(url("localhost"), settings("other", "other"));
  const auto ping = [&](const std::string& ca) {
    Process cli({"redis-cli", "-p", std::to_string(nearside.address.port), "--tls", "--cacert",
                 files.path(ca + ".crt"), "PING"});
    cli.wait();
    return cli.output();
  };
  CHECK_THAT(ping("other"), Contains("nearside: upstream") && Contains("verify failed"));

  nearside.write(url("localhost"), settings("leaf", "ca"));
  nearside.hang_up();
  CHECK(eventually([&] { return ping("ca") == "PONG\n"; }));
  files.write("leaf.key", "half-written");
  nearside.hang_up();
  CHECK(ping("ca") == "PONG\n");
}

}  // namespace nearside::test
