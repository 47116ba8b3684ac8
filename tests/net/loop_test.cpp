#include "nearside/net/loop.hpp"

#include <sys/eventfd.h>

#include <catch2/catch.hpp>

#include "nearside/net/signal.hpp"

namespace nearside::test {

TEST_CASE("timers fire in order and never early, unless they are cancelled or gone") {
  using namespace std::chrono_literals;
  net::Loop loop;
  std::string fired;
  net::Timer late(loop, [&] { fired += 'b'; });
  net::Timer soon(loop, [&] { fired += 'a'; });
  net::Timer wrong(loop, [&] { fired += 'x'; });
  net::Timer distant(loop, [&] { fired += 'x'; });
  net::Timer(loop, [&] { fired += 'x'; }).start(0s);
  const Time began = read_clock();
  soon.start(-1s);
  late.start(0s);
  late.start(5ms);
  wrong.start(0s);
  wrong.cancel();
  distant.start(Duration::max());
  while (late.running()) loop.run_once();
  CHECK(fired == "ab");
  CHECK(read_clock() - began >= 5ms);
}

TEST_CASE("a new descriptor does not get the event of the one whose number it took") {
  net::Loop loop;
  std::array descriptors{net::Descriptor(eventfd(1, 0)), net::Descriptor(eventfd(1, 0))};
  int calls = 0;
  std::deque<net::Watcher> watchers;
  for (const std::size_t other : {1U, 0U}) {
    watchers.emplace_back([&, other] {
      ++calls;
      watchers[other].stop();
      const net::Descriptor quiet(eventfd(0, 0));
      dup2(quiet.get(), descriptors[other].get());
      watchers[other].start(loop, descriptors[other].get(), net::Watcher::For::reading);
    });
    watchers.back().start(loop, descriptors[1 - other].get(), net::Watcher::For::reading);
  }
  loop.run_once();
  CHECK(calls == 1);
}

TEST_CASE("each signal is told once") {
  net::Loop loop;
  int calls = 0;
  const net::Signal signal(loop, SIGUSR1, [&] { ++calls; });
  REQUIRE(raise(SIGUSR1) == 0);
  REQUIRE(raise(SIGUSR1) == 0);
  net::Task busy([] {});
  for (int pass = 0; pass < 3; ++pass) {
    loop.yield(busy);
    loop.run_once();
  }
  CHECK(calls == 2);
}

}  // namespace nearside::test
