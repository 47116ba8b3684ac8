#include "nearside/resp/downgrade.hpp"

#include "support/servers.hpp"

namespace nearside::test {
namespace {

std::string downgraded(const std::string& frame, resp::Shape shape = resp::Shape::plain) {
  Buffer out;
  resp::downgrade(frame, shape, out);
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

TEST_CASE("a deeply nested reply is rewritten without recursion") {
  const std::string nesting = repeat("*1\r\n", 200'000);
  CHECK((downgraded(nesting + "_\r\n") == nesting + nil));
}

}  // namespace nearside::test
