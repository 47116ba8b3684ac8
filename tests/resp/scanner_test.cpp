#include "nearside/resp/reader.hpp"
#include "nearside/resp/reply_scanner.hpp"
#include "nearside/resp/request_scanner.hpp"
#include "support/servers.hpp"

namespace nearside::test {
namespace {

using namespace std::string_literals;
using resp::Scan;

std::string error_for(const std::string& input, const resp::RequestLimits& limits = {}) {
  resp::Request request;
  REQUIRE(resp::RequestScanner().scan(input, limits, request) == Scan::invalid);
  return request.error.substr(std::string("ERR Protocol error: ").size());
}

}  // namespace

TEST_CASE("a request is found when it is split at every byte") {
  const auto [bytes, args] = GENERATE(table<std::string, Strings>({
      {"*1\r\n$4\r\nPING\r\n", {"PING"}},
      {"*3\r\n$3\r\nSET\r\n$0\r\n\r\n$12\r\n\r\n$3\r\n\0*1\r\nx\r\n"s,
       {"SET", "", "\r\n$3\r\n\0*1\r\nx"s}},
      {"*2\r\n$4\r\nECHO??$1\r?x\r\n", {"ECHO", "x"}},
      {"  set\tk \"a\\x41\\n\\\"\\xZ\" 'it\\'s\\n' a\"b c\"\r\n",
       {"set", "k", "aA\n\"xZ", "it's\\n", "ab c"}},
      {"PING\n", {"PING"}},
      {"\r\n", {}},
      {"*0\r\n", {}},
      {"*-1\r\n", {}},
  }));
  const std::string input = bytes + "*1\r\n";
  resp::Request request;
  const auto check_complete = [&, &bytes = bytes, &args = args](resp::RequestScanner& scanner) {
    REQUIRE(scanner.scan(input, {}, request) == Scan::complete);
    CHECK(Strings(request.args.begin(), request.args.end()) == args);
    CHECK(request.consumed == bytes.size());
    if (!args.empty()) CHECK(request.bytes == encode(args));
  };
  resp::RequestScanner dripped;
  for (std::size_t split = 0; split < bytes.size(); ++split) {
    resp::RequestScanner once;
    REQUIRE(once.scan(input.substr(0, split), {}, request) == Scan::incomplete);
    check_complete(once);
    REQUIRE(dripped.scan(input.substr(0, split), {}, request) == Scan::incomplete);
  }
  check_complete(dripped);
}

TEST_CASE("a claimed length is not allocated") {
  resp::Request request;
  CHECK(resp::RequestScanner().scan("*2147483647\r\n$536870912\r\nab", {}, request) ==
        Scan::incomplete);
  CHECK(request.args.capacity() == 0);
}

TEST_CASE("requests are held to their limits") {
  const resp::RequestLimits small{1024};
  resp::Request request;
  CHECK(resp::RequestScanner().scan(encode({"SET", "k", std::string(1024, 'v')}), small, request) ==
        Scan::complete);
  CHECK(error_for("*1\r\n$1025\r\n", small) == "invalid bulk length");
  CHECK(error_for(encode(Strings(100, std::string(1000, 'v'))), small) ==
        "request is larger than limits.request_size");
  CHECK(error_for(std::string(1025, 'a') + "\n", small) == "too big inline request");
  CHECK(error_for("GET a\0b\r\n"s) == "NUL byte in inline request");

  const resp::RequestLimits stranger{.authenticated = false};
  CHECK(error_for("*11\r\n", stranger) == "unauthenticated multibulk length");
  CHECK(error_for("*1\r\n$16385\r\n", stranger) == "unauthenticated bulk length");
}

TEST_CASE("a reply is found when it is split at every byte") {
  const std::string frame =
      GENERATE("+OK\r\n"s, "-ERR no\r\n"s, ":-5\r\n"s, "$-1\r\n"s, "*-1\r\n"s, "$0\r\n\r\n"s,
               "$5\r\n\r\n\0\r\n\r\n"s, "_\r\n"s, ",1.5\r\n"s, "#t\r\n"s, "(123\r\n"s,
               "=7\r\ntxt:abc\r\n"s, "!3\r\nERR\r\n"s, "*0\r\n"s,
               "%2\r\n+a\r\n~2\r\n:1\r\n:2\r\n+b\r\n*2\r\n*1\r\n_\r\n$1\r\nx\r\n"s,
               "|1\r\n+ttl\r\n:3\r\n*1\r\n|1\r\n+a\r\n+b\r\n:1\r\n"s,
               ">2\r\n$10\r\ninvalidate\r\n*1\r\n$1\r\nk\r\n"s,
               "*2\r\n>3\r\n$9\r\nsubscribe\r\n$1\r\nc\r\n:1\r\n+OK\r\n"s);
  const std::string input = frame + "+next\r\n";
  resp::ReplyScanner dripped;
  for (std::size_t split = 0; split < frame.size(); ++split) {
    resp::ReplyScanner once;
    REQUIRE(once.scan(input.substr(0, split)) == Scan::incomplete);
    REQUIRE(once.scan(input) == Scan::complete);
    CHECK(once.size() == frame.size());
    REQUIRE(dripped.scan(input.substr(0, split)) == Scan::incomplete);
  }
  REQUIRE(dripped.scan(input) == Scan::complete);
  CHECK(dripped.size() == frame.size());
  CHECK(dripped.stray_pushes().empty());
  CHECK(resp::Reader(input).next_value() == frame);
}

TEST_CASE("an invalidation inside an array is not one of its elements", "[simulated]") {
  const std::string push = ">2\r\n$10\r\ninvalidate\r\n*1\r\n$1\r\nk\r\n";
  const std::string frame = "*2\r\n$1\r\na\r\n" + push + "_\r\n";
  resp::ReplyScanner scanner;
  for (std::size_t size = 0; size < frame.size(); ++size) {
    REQUIRE(scanner.scan(frame.substr(0, size)) == Scan::incomplete);
  }
  REQUIRE(scanner.scan(frame) == Scan::complete);
  REQUIRE(scanner.stray_pushes().size() == 1);
  const auto [begin, end] = scanner.stray_pushes()[0];
  CHECK(frame.substr(begin, end - begin) == push);
}

TEST_CASE("what is not a reply is rejected") {
  for (const char* input :
       {"HTTP/1.1 400", "$x\r\n", "*-2\r\n", "%-1\r\n", "+a\rb", "*99999999999\r\n"}) {
    INFO(input);
    CHECK(resp::ReplyScanner().scan(input) == Scan::invalid);
  }
}

}  // namespace nearside::test
