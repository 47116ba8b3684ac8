#include "nearside/resp/downgrade.hpp"

#include "nearside/resp/pieces.hpp"
#include "support/servers.hpp"

namespace nearside::test {
namespace {

// As a connection would pass it on, if it came a byte at a time.
std::string in_pieces(const std::string& frame, resp::PieceDowngrade downgrade) {
  resp::PieceScanner scanner;
  Buffer out;
  std::size_t taken = 0;
  for (std::size_t end = 1; end <= frame.size(); ++end) {
    const std::string_view input = std::string_view(frame).substr(taken, end - taken);
    const std::size_t size = scanner.skip(input);
    downgrade.write(input.substr(0, size), out);
    taken += size;
    if (scanner.is_done() != (end == frame.size())) return "it ends in the wrong place";
  }
  return std::string(out.view());
}

std::string downgraded(const std::string& frame, resp::Shape shape = resp::Shape::plain) {
  Buffer out;
  resp::downgrade(frame, shape, out);
  // Only modules send attributes, and their replies are not rewritten.
  if (frame.find('|') == std::string::npos)
    CHECK((in_pieces(frame, resp::PieceDowngrade(shape)) == out.view()));
  return std::string(out.view());
}

}  // namespace

TEST_CASE("each RESP3 type has its RESP2 form") {
  CHECK(downgraded("_\r\n") == nil);
  CHECK(downgraded(",-inf\r\n") == bulk("-inf"));
  CHECK(downgraded("(12\r\n") == bulk("12"));
  CHECK(downgraded("#t\r\n") == integer(1));
  CHECK(downgraded("=6\r\ntxt:ab\r\n") == bulk("ab"));
  CHECK(downgraded("!5\r\nERR\nx\r\n") == "-ERR x\r\n");
  CHECK(downgraded("%1\r\n+a\r\n~1\r\n#f\r\n") == array({"+a\r\n", array({integer(0)})}));
  CHECK(downgraded("*2\r\n|1\r\n+a\r\n*1\r\n:7\r\n:1\r\n:2\r\n") ==
        array({integer(1), integer(2)}));
}

TEST_CASE("shapes restore what RESP3 does not tell") {
  using enum resp::Shape;
  CHECK(downgraded("*1\r\n_\r\n", null_array) == "*1\r\n*-1\r\n");
  CHECK(downgraded("*1\r\n*2\r\n$1\r\nm\r\n,1\r\n", pairs) == array({bulk("m"), bulk("1")}));
  CHECK(downgraded("*2\r\n$1\r\nm\r\n,1\r\n", pairs) == array({bulk("m"), bulk("1")}));
  CHECK(downgraded("%1\r\n$1\r\ns\r\n*0\r\n", streams) == array({array({bulk("s"), array({})})}));
  CHECK(downgraded("*4\r\n:0\r\n_\r\n_\r\n_\r\n", pending) ==
        array({integer(0), nil, nil, "*-1\r\n"}));
  CHECK(downgraded("*2\r\n$-1\r\n*-1\r\n", null_array) == "*2\r\n$-1\r\n*-1\r\n");
}

TEST_CASE("each result of a transaction keeps its shape when it passes in pieces") {
  using enum resp::Shape;
  CHECK(in_pieces("*3\r\n_\r\n*1\r\n*2\r\n$1\r\nm\r\n,1\r\n_\r\n",
                  resp::PieceDowngrade({plain, pairs, null_array})) ==
        array({nil, array({bulk("m"), bulk("1")}), "*-1\r\n"}));
}

TEST_CASE("a deeply nested reply is rewritten without recursion") {
  const std::string nesting = repeat("*1\r\n", 200'000);
  CHECK((downgraded(nesting + "_\r\n") == nesting + nil));
}

}  // namespace nearside::test
