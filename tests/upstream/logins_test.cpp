// A login is a user, not a password; and sharing by user lets nobody in whom Redis would refuse.
#include <filesystem>

#include "support/certificates.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

struct TokenUser {
  explicit TokenUser(Deployment::Kind kind) : redis(kind), nearside(redis.url()) {
    everywhere("ACL SETUSER u on >first ~* &* +@all");
    redis("SET k secret");
  }

  void everywhere(const std::string& line) {
    for (Redis* primary : redis.primaries()) (*primary)(line);
  }

  Conn log_in(const std::string& token) {
    everywhere("ACL SETUSER u >" + token);
    Conn client = nearside.connect();
    REQUIRE(client("AUTH u " + token) == ok);
    return client;
  }

  Deployment redis;
  Nearside nearside;
};

}  // namespace

TEST_CASE("a client keeps working after its password changes, and a new one is refused",
          "[simulated]") {
  TokenUser site(ON_ALL_TOPOLOGIES);
  Conn client = site.log_in("first");
  site.everywhere("ACL SETUSER u resetpass >second");

  CHECK(client.pipeline({"GET k", "BLPOP q 0.01", "WATCH k", "UNWATCH", "CLIENT SETNAME me"}) ==
        Strings{bulk("secret"), "*-1\r\n", ok, ok, ok});
  CHECK_THAT(client("SUBSCRIBE c"), StartsWith("*3"));
  CHECK_THAT(site.nearside.connect()("AUTH u first"), StartsWith("-WRONGPASS"));
}

TEST_CASE("a client keeps working when the default user gets or loses its password",
          "[simulated]") {
  const bool starts_with_one = GENERATE(false, true);
  Stack stack;
  if (starts_with_one) {
    stack.redis("CONFIG SET requirepass pw");
    REQUIRE(stack.client("AUTH pw") == ok);
  }
  stack.client("PING");
  REQUIRE(eventually([&] { return count_of(stack.redis("CLIENT LIST"), "cmd=hello") >= 2; }));
  stack.redis(starts_with_one ? "CONFIG SET requirepass ''" : "CONFIG SET requirepass pw");
  if (!starts_with_one) stack.nearside.login = "AUTH pw";
  CHECK(stack.client.pipeline({"WATCH k", "UNWATCH", "CLIENT SETNAME me"}) == Strings(3, ok));
}

TEST_CASE("clients of one user with a token each share a cache and a few connections",
          "[simulated]") {
  TokenUser site(Deployment::Kind::standalone);
  Redis& redis = *site.redis.primaries()[0];
  const long long before = redis.info("total_connections_received");
  for (int i = 0; i < 100; ++i)
    CHECK(site.log_in(fmt::format("token{}", i))("GET k") == bulk("secret"));
  CHECK(site.nearside.stat("hits") >= 90);
  CHECK(redis.info("total_connections_received") - before < 20);
}

TEST_CASE("sharing a user lets in nobody whom Redis has shut out", "[simulated]") {
  TokenUser site(ON_SERVER_AND_CLUSTER);
  Conn early = site.log_in("first");
  Conn late = site.log_in("second");
  warm(early, "GET k");
  const auto is_shut_out = [](Conn& client) {
    return eventually([&] { return client("GET k") == closed; });
  };

  SECTION("a wrong password") {
    Conn stranger = site.nearside.connect();
    CHECK_THAT(stranger("AUTH u wrong"), StartsWith("-WRONGPASS"));
    CHECK(stranger("ACL WHOAMI") == bulk("default"));
  }
  SECTION("a disabled user, whose clients stay as they do on Redis") {
    site.everywhere("ACL SETUSER u off");
    CHECK_THAT(site.nearside.connect()("AUTH u second"), StartsWith("-WRONGPASS"));
    CHECK(early("GET k") == bulk("secret"));
  }
  SECTION("a deleted user") {
    site.everywhere("ACL DELUSER u");
    CHECK((is_shut_out(early) && is_shut_out(late)));
  }
  SECTION("killed connections, when one client's token is no longer good") {
    site.everywhere("ACL SETUSER u <first");
    site.everywhere("CLIENT KILL USER u");
    CHECK(eventually([&] { return late.pipeline({"SET k new", "GET k"}).back() == bulk("new"); }));
    CHECK(early("GET k") != bulk("new"));
    CHECK(is_shut_out(early));
  }
  SECTION("a new user with the same name") {
    // Nearside does not see Redis close a connection that it is not reading.
    Conn deaf = site.log_in("second");
    deaf("SUBSCRIBE c");
    for (int i = 0; i < 100; ++i)
      site.redis.primaries()[0]->direct().call({"PUBLISH", "c", std::string(100'000, 'm')});
    site.everywhere("ACL DELUSER u");
    site.everywhere("ACL SETUSER u on ~* +@all");
    Conn heir = site.log_in("third");
    REQUIRE(eventually([&] { return heir("SET k inherited") == ok; }));
    warm(heir, "GET k");
    for (Conn* client : {&early, &late}) CHECK((*client)("GET k") != bulk("inherited"));
  }
}

TEST_CASE("a new user with an old one's name and no shared password does not admit the old clients",
          "[simulated]") {
  TokenUser site(Deployment::Kind::standalone);
  Conn old = site.log_in("first");
  warm(old, "GET k");
  site.everywhere("ACL DELUSER u");
  site.everywhere("ACL SETUSER u on ~* +@all");
  Conn heir = site.log_in("second");
  REQUIRE(eventually([&] { return heir("SET k inherited") == ok; }));
  CHECK_THAT(old("GET k"), StartsWith("-WRONGPASS"));
}

TEST_CASE("clients carry on with their own password when a newer one is taken away",
          "[simulated]") {
  TokenUser site(ON_SERVER_AND_CLUSTER);
  std::vector<Conn> clients;
  clients.reserve(8);
  for (int i = 0; i < 8; ++i) clients.push_back(site.log_in("first"));
  site.log_in("brief");
  site.everywhere("ACL SETUSER u <brief");
  for (Conn& client : clients) CHECK(client("WATCH k") == ok);
}

TEST_CASE("a password that only one node knows opens no other node", "[simulated]") {
  TokenUser site(Deployment::Kind::cluster);
  Conn early = site.log_in("first");
  for (const std::string& key : shard_keys) early("GET " + key);
  (*site.redis.primaries()[0])("ACL SETUSER u >partial");
  Conn late = site.nearside.connect();
  REQUIRE(late("AUTH u partial") == ok);
  CHECK_THAT(late("GET " + shard_keys[1]), StartsWith("-WRONGPASS"));
  CHECK(early("WATCH " + shard_keys[1]) == ok);
}

TEST_CASE("spares outlast subscribers that come and go after a change of password", "[simulated]") {
  TokenUser site(Deployment::Kind::standalone);
  std::vector<Conn> clients;
  clients.reserve(8);
  for (int i = 0; i < 8; ++i) clients.push_back(site.log_in("first"));
  site.everywhere("ACL SETUSER u resetpass >second");
  for (Conn& client : clients) {
    CHECK_THAT(client("SUBSCRIBE c"), StartsWith("*3"));
    client.close();
    REQUIRE(eventually([&] { return site.redis("PUBLISH c x") == integer(0); }));
  }
}

TEST_CASE("a new token in upstream.url_file is sent on the open connections") {
  Redis redis;
  redis("ACL SETUSER app on >one ~* &* +@all");
  // Kubernetes mounts a Secret like this, and swaps the link to its folder.
  const TempDir mount;
  const auto publish = [&](const std::string& token) {
    std::filesystem::create_directory(mount.path(token));
    mount.write(token + "/url", redis.url("app:" + token + '@'));
    std::filesystem::create_directory_symlink(token, mount.path("next"));
    std::filesystem::rename(mount.path("next"), mount.path("data"));
  };
  publish("one");
  const std::string file =
      mount.write("nearside.yaml", "{listen: '127.0.0.1:0', admin: off, upstream: {url_file: '" +
                                       mount.path("data/url") + "'}}");
  Process nearside({NEARSIDE_BINARY, "--config", file});
  Conn client(listening_address(nearside));
  Conn watcher(listening_address(nearside));
  watcher("WATCH w");
  warm(client, "GET k");
  const long long connections = redis.info("total_connections_received");
  const long long logins = redis.calls("auth");

  mount.write("nearside.yaml", "an edit: [that is not finished");
  redis("ACL SETUSER app >two <one");
  publish("two");
  CHECK(eventually([&] { return redis.calls("auth") >= logins + connections - 2; }));
  CHECK(watcher.pipeline({"MULTI", "SET w 1", "EXEC"}).back() == array({ok}));
  redis("CLIENT KILL USER app");
  CHECK(eventually([&] { return client("SET k v") == ok; }));
}

TEST_CASE("a renewed certificate is taken up without a signal") {
  const SecureRedis secure;
  const std::string ca =
      secure.files.write("trusted.crt", read_file(secure.files.path("other.crt")));
  Strings settings = secure.files.settings("upstream.tls", "", true);
  settings.push_back("upstream.tls.ca_file=" + ca);
  const Nearside nearside(secure.url("localhost"), settings);
  CHECK_THAT(nearside.connect()("PING"), Contains("TLS"));
  secure.files.write("trusted.crt", read_file(secure.files.path("ca.crt")));
  CHECK(eventually([&] { return nearside.connect()("PING") == pong; }));
}

TEST_CASE("EXEC before a login, and TRACKING OFF with one's own ID, get Redis's replies",
          "[simulated]") {
  Stack stack;
  CHECK(stack.client("CLIENT TRACKING OFF REDIRECT " +
                     std::to_string(stack.client.number("CLIENT ID"))) == ok);
  Stack locked({}, {"--requirepass", "pw"});
  locked.nearside.login = "AUTH pw";
  locked.client("PING");
  CHECK(locked.client("EXEC") == locked.redis.connect()("EXEC"));
}

}  // namespace nearside::test
