// A client is closed for standing still, and not for having sent nothing for a while.
#include "simulator/line.hpp"
#include "support/pod.hpp"

namespace nearside::test {

TEST_CASE("a client that keeps reading is not closed when memory is short", "[simulated]") {
  Stack stack({"limits.memory=32MiB"});
  const std::string value(100'000, 'v');
  stack.redis.direct().call({"SET", "k", value});
  warm(stack.client, "GET k");

  constexpr std::size_t count = 10;
  std::string requests;
  std::string expected;
  Strings later{"PING"};
  SECTION("hits") {
    requests = repeat(encode({"GET", "k"}), count);
    expected = repeat(bulk(value), count);
  }
  SECTION("messages") {
    requests = encode({"SUBSCRIBE", "c"});
    later = {"PUBLISH", "c", value.substr(0, 30'000)};
    expected = array({bulk("subscribe"), bulk("c"), integer(1)}) +
               repeat(array({bulk("message"), bulk("c"), bulk(later[2])}), count);
  }
  SECTION("a job") {
    requests = encode({"BLPOP", "q", "0"});
    later = {"RPUSH", "q", repeat(value, 4)};
    expected = array({bulk("q"), bulk(later[2])});
  }

  sim::world().network().weather.buffer = 16U << 10;
  const std::shared_ptr line = sim::Line::dial("reader", stack.nearside.address());
  line->write(requests, never);
  std::string input;
  sim::Team reader;
  reader.start([&] {
    while (input.size() < expected.size() &&
           line->read(input, sim::now() + 30s, 8000) == sim::Line::Read::some)
      sim::sleep_for(100ms);
  });
  sim::sleep_for(3s);
  for (std::size_t i = 0; i < count; ++i) stack.redis.direct().call(later);
  sim::sleep_for(500ms);
  run_greedy_client(stack.nearside);
  reader.join();

  CHECK((input == expected));
  CHECK_THAT(stack.nearside.log(), Contains("memory is short"));
  CHECK(stack.nearside.stat("clients_dropped") == 1);
}

// After a freeze, the timers run a few reads later: after a read, and before its bytes are passed
// on. With one of these sizes ahead of it on the lane, the reply comes in just that read.
TEST_CASE("limits.idle_timeout does not count the wait for a reply that has only just come",
          "[simulated]") {
  Stack stack({"limits.idle_timeout=200ms", "upstream.timeout=1m"});
  const std::string value(GENERATE(1U, 70'000U, 140'000U, 210'000U), 'v');
  stack.redis.direct().call({"SET", "large", value});
  Conn ahead = stack.nearside.connect();
  CHECK(ahead("SET k v") == ok);
  stack.redis("CLIENT PAUSE 60000 WRITE");
  ahead.send({"GETDEL large"});
  sim::sleep_for(1ms);
  stack.client.send({"INCR n"});
  sim::sleep_for(500ms);

  stack.nearside.process().freeze();
  sim::sleep_for(100ms);
  stack.redis("CLIENT UNPAUSE");
  sim::sleep_for(1ms);
  stack.nearside.process().thaw();
  CHECK((ahead.read() == bulk(value)));
  CHECK(stack.client.read() == integer(1));
  CHECK(stack.client("PING") == pong);
  CHECK(stack.client.read() == closed);
}

}  // namespace nearside::test
