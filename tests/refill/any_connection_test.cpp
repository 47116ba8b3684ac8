// Features apply whichever connection a client is on.
#include "nearside/resp/reader.hpp"
#include "support/topologies.hpp"

namespace nearside::test {

TEST_CASE("a client with a connection of its own gets fallback_prefix and sliding_ttl",
          "[simulated]") {
  Deployment redis(ON_SERVER_AND_CLUSTER);
  const Nearside nearside(
      redis.url(),
      {"rules=[{prefix: 'v2:', fallback_prefix: 'v1:'}, {prefix: 's:', sliding_ttl: 1h}]"});
  redis("SET v1:k old");
  redis("SET s:k v EX 100");
  for (const std::string state : {"SUBSCRIBE news", "CLIENT TRACKING on", "WATCH v2:k"}) {
    CAPTURE(state);
    Conn client = nearside.connect();
    client("HELLO 3");
    CHECK(client.pipeline({state, "GET v2:k"}).back() == bulk("old"));
    CHECK(client("MGET v2:k") == array({bulk("old")}));
    CHECK(client("CACHE.WARM nothing*") == integer(0));
    if (state.starts_with("SUBSCRIBE")) CHECK(client("GET s:k") == bulk("v"));
  }
  CHECK(eventually([&] { return resp::integer_of(redis("TTL s:k")) > 3000; }));
}

TEST_CASE("a subscriber's writes are queued under write-behind", "[simulated]") {
  const TempDir directory;
  Stack stack({"write_behind.directory=" + directory.path(), rule("durability: eventual")});
  stack.client("HELLO 3");
  stack.client("GET k");
  stack.client("SUBSCRIBE news");
  CHECK(stack.client("SET k v") == ok);
  CHECK(stack.client("GET k") == bulk("v"));
  CHECK(stack.nearside.stat("writes_queued") == 1);
  CHECK(stack.client("CACHE.DRAIN") == ok);
  CHECK(stack.redis("GET k") == bulk("v"));
}

}  // namespace nearside::test
