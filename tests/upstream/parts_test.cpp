// The parts of the upstream module that have no I/O.
#include "nearside/connection/breaker.hpp"
#include "nearside/upstream/layout.hpp"
#include "nearside/upstream/rate_limit.hpp"
#include "support/servers.hpp"

namespace nearside::test {

using State = upstream::Breaker::State;

TEST_CASE("a breaker opens on failures in a row and closes after its probes") {
  const config::BreakerSettings settings;
  upstream::Breaker breaker(settings);
  Time now = long_ago + 1h;
  breaker.on_failure(now, 4);
  breaker.on_reply(now);
  breaker.on_failure(now, 4);
  breaker.on_failure(now += 11s, 4);
  CHECK(breaker.state() == State::closed);
  breaker.on_failure(now, 1);
  breaker.on_reply(now + 49ms);
  CHECK(breaker.state() == State::open);

  // However long the outage, its end is not followed by a wait.
  breaker.on_failure(now += 10min, 1000);
  for (int i = 0; i < 2; ++i) breaker.on_reply(now);
  CHECK(breaker.state() == State::half_open);
  breaker.on_reply(now);
  CHECK(breaker.state() == State::closed);
}

TEST_CASE("a breaker's cooldown grows only while its node keeps relapsing") {
  const config::BreakerSettings settings{.max_cooldown = 300ms};
  upstream::Breaker breaker(settings);
  Time now = long_ago + 1h;
  for (const Duration cooldown : {50ms, 100ms, 200ms, 300ms, 300ms}) {
    breaker.on_failure(now, 5);
    CHECK(breaker.cooled() - now == cooldown);
    breaker.on_reply(now = breaker.cooled());
  }
  for (int i = 0; i < 2; ++i) breaker.on_reply(now);
  breaker.on_failure(now += 11s, 5);
  CHECK(breaker.cooled() - now == 50ms);
}

TEST_CASE("the rate limit spaces turns out after a short burst") {
  upstream::RateLimit limit(100);
  const Time now = long_ago + 1h;
  for (int i = -10; i <= 100; ++i) REQUIRE(limit.take_turn(now, 1s) == now + i * 10ms);
  CHECK_FALSE(limit.take_turn(now, 1s));
  CHECK(limit.take_turn(now + 1min, 1s) == now + 1min - 100ms);
}

TEST_CASE("slots are those that Redis computes") {
  Redis redis({"--cluster-enabled", "yes", "--cluster-port", std::to_string(free_port())});
  Strings keys{"",        "123456789", "{a}b", "a{}b{c}",          "a{{b}}",
               "a{b}{c}", "}{",        "{",    "\xff\x80z\xfe\xfd"};
  for (std::size_t size = 1; size < 20; ++size)
    keys.emplace_back(size, static_cast<char>(size * 13));
  for (const std::string& key : keys)
    CHECK(integer(upstream::slot_of(key)) == redis.direct().call({"CLUSTER", "KEYSLOT", key}));
}

TEST_CASE("redirects are read in all their forms") {
  CHECK(upstream::parse_redirect("-MOVED 5 ::1:7000\r\n")->address == config::Address{"::1", 7000});
  CHECK(upstream::parse_redirect("-ASK 16383 :7000\r\n")->address.host.empty());
  for (const char* other : {"-MOVED\r\n", "-MOVED 16384 h:1\r\n", "-ASK 1 h\r\n", "-ASK 1 h:0\r\n",
                            "+MOVED 1 h:1\r\n", "-TRYAGAIN later\r\n"}) {
    CHECK_FALSE(upstream::parse_redirect(other));
  }
}

TEST_CASE("a node's settled slots leave out those that it is moving away") {
  const auto settled = upstream::parse_settled_slots(
      "aa h:1@2 master - 0 0 1 connected 100-200\nbb h:3@4 myself,master - 0 0 2 connected 0-3 7 "
      "[2->-aa] [100-<-aa]\n");
  CHECK(settled.to_string().ends_with("010001011"));
  CHECK(settled.count() == 4);
  CHECK(upstream::parse_settled_slots("bb h:3@4 myself,slave aa 0 0 2 connected\n").none());
}

}  // namespace nearside::test
