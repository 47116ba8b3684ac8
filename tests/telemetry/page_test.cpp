#include <unistd.h>

#include <list>

#include "support/servers.hpp"

namespace nearside::test {
namespace {

// A page as a browser has built it.
std::string browse(const std::string& url, const std::string& flag) {
  const TempDir profile;
  Strings command = words(
      "chromium --headless --disable-gpu --disable-quic --no-first-run --disable-sync "
      "--disable-background-networking --disable-component-update --enable-logging=stderr "
      "--virtual-time-budget=2500 --dump-dom");
  if (geteuid() == 0) command.emplace_back("--no-sandbox");
  command.insert(command.end(), {flag, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
                                 "--user-data-dir=" + profile.path(), url});
  std::string output = output_of(command);
  CHECK_THAT(output, !Contains(":CONSOLE"));
  return output;
}

std::string render(const Nearside& nearside, int width = 1280) {
  return browse("http://" + nearside.admin().to_string(),
                fmt::format("--window-size={},600", width));
}

// How much red there is in the background that the page's style sheet gives. Chromium can hang over
// a screenshot, so a script reads the colour.
int brightness(const Nearside& nearside, bool prefers_light) {
  const TempDir directory;
  const std::string file =
      directory.write("probe.html", "<style>" + nearside.get("/page.css").body +
                                        "</style><body><script>document.title = "
                                        "getComputedStyle(document.body).backgroundColor</script>");
  const std::string page = browse(
      "file://" + file, fmt::format("--blink-settings=preferredColorScheme={:d}", prefers_light));
  const std::string_view start = "<title>rgb(";
  REQUIRE(count_of(page, std::string(start)) == 1);
  return std::stoi(page.substr(page.find(start) + start.size()));
}

}  // namespace

TEST_CASE("the status page says whether Nearside helps, and shows names as text") {
  Stack stack({"rules=[{prefix: '<b>', stale_if_error: 1h}]"});
  const std::string key("</td><img src=x onerror=alert(1)>\0\xff\"", 36);
  for (int i = 0; i < 50; ++i) stack.client.call({"GET", key});
  CHECK_THAT(render(stack.nearside),
             Contains(">Helping.<") && Contains("98.0% of reads") && Contains("&lt;b&gt;") &&
                 Contains(R"(&lt;/td&gt;&lt;img src=x onerror=alert(1)&gt;\x00\xff"</td>)") &&
                 !Contains("<img") && Contains("<path") && Contains(">The cache</td>"));

  for (int i = 0; i < 200; ++i) stack.client.pipeline({"DUMP k", "DUMP k"});
  CHECK_THAT(render(stack.nearside),
             Contains("Not helping much.") && Contains("misses: not cacheable"));

  stack.redis.stop();
  REQUIRE(eventually([&] { return count_of(stack.client("CACHE.HEALTH"), "breaker=open") > 0; }));
  CHECK_THAT(render(stack.nearside), Contains("Redis cannot be reached.") && Contains("refused"));
}

TEST_CASE("the status page shows what observing has found, light and dark, wide and narrow") {
  Stack stack({"cache.mode=observe", "telemetry.slow=0"});
  stack.client("GET <i>:1");
  stack.client.pipeline(Strings(249, "GET <i>:1"));
  for (const int width : {1280, 500}) {
    const std::string page = render(stack.nearside, width);
    CHECK_THAT(page, Contains("would answer 99.6% of reads; 249 replies compared, none wrong") &&
                         Contains(">&lt;i&gt;:</td>") && Contains(">get</td>") && !Contains("<i>"));
    REQUIRE(count_of(page, "<circle") == 4);
    CHECK(std::stod(page.substr(page.rfind("<circle cx=\"") + 12)) < width);
  }
  CHECK(brightness(stack.nearside, true) > 200);
  CHECK(brightness(stack.nearside, false) < 60);
}

TEST_CASE_METHOD(Stack, "key names are shown only to loopback, and only without authentication") {
  client("GET token");
  const auto shows = [](const Nearside& asked, const std::string& headers) {
    return count_of(asked.get("/status.json", headers).body, "token") > 0;
  };
  for (const char* headers : {"Host: localhost:9380", "Host: 127.0.0.1", "Host: [::1]:9380"})
    CHECK(shows(nearside, headers));
  for (const char* headers : {"Host: example.com", "Host: localhost.example.com", "Host: a b",
                              "Host: localhost\r\nX-Forwarded-For: 192.0.2.1"}) {
    CHECK_FALSE(shows(nearside, headers));
  }
  redis("ACL SETUSER app on >pw +@all ~*");
  client("AUTH app pw");
  CHECK_FALSE(shows(nearside, "Host: localhost"));

  const TempDir directory;
  const Nearside on_socket(redis.url(), {"listen=unix:" + directory.path("socket")});
  on_socket.connect()("GET token");
  CHECK_FALSE(shows(on_socket, "Host: localhost"));
  Nearside guarded(redis.url(), {"auth.password=pw"});
  guarded.login = "AUTH pw";
  const Nearside lending(redis.url("app:pw@"));
  guarded.connect().pipeline({"AUTH pw", "GET token"});
  lending.connect()("GET token");
  CHECK_FALSE(shows(guarded, "Host: localhost"));
  CHECK_FALSE(shows(lending, "Host: localhost"));
}

TEST_CASE_METHOD(Stack, "the HTTP server bounds a request's size and time, and its connections",
                 "[simulated]") {
  const config::Address admin = nearside.admin();
  CHECK(nearside.get("/healthz?verbose").body == "ok\n");
  CHECK(nearside.get("/../etc/passwd").status == 404);
  CHECK(fetch(admin, "HEAD /metrics HTTP/1.1\r\n\r\n").body.empty());
  CHECK(fetch(admin, "POST / HTTP/1.1\r\nContent-Length: 1\r\n\r\nx").status == 405);
  CHECK(fetch(admin, "*1\r\n$4\r\nPING\r\n\r\n").status == 400);
  CHECK(fetch(admin, "GET /" + std::string(100'000, 'a')).status == 413);
  CHECK(nearside.get("/", repeat("A: b\r\n", 5000)).status == 413);
  CHECK(nearside.get("/", "Content-Length: 99999999999").status == 413);
  CHECK(fetch(admin, "GET / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n" +
                         repeat("4\r\nmore\r\n", 5000))
            .status == 413);

  std::list<Conn> idle;
  for (int i = 0; i < 100; ++i) idle.emplace_back(admin).write("GET / HT");
  CHECK(nearside.get("/healthz").status == 200);
  CHECK(idle.front().read_to_end().empty());
  CHECK_FALSE(idle.back().has_input());
  CHECK(idle.back().read_to_end().empty());
}

}  // namespace nearside::test
