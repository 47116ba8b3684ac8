#include "nearside/net/loop.hpp"

#include <sys/socket.h>

#include <csignal>
#include <deque>

#include "nearside/net/asio.hpp"
#include "nearside/net/signal.hpp"
#include "nearside/net/stream.hpp"
#include "nearside/net/system_sockets.hpp"
#include "nearside/net/worker.hpp"
#include "support/catch.hpp"
#include "support/conn.hpp"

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

TEST_CASE("a stream that aborts leaves the kernel nothing to send") {
  net::Loop loop;
  const net::Descriptor listener = test::listen_on_loopback();
  net::Stream stream([] {}, [] {});
  stream.open(net::adopt(loop, test::dial(net::local_address(listener.get()))), nullptr);
  test::Conn peer(net::Descriptor(accept(listener.get(), nullptr, nullptr)));
  const bool aborts = GENERATE(false, true);
  stream.abort_on_close(aborts);
  Buffer bytes;
  bytes.append(std::string(20 << 20, 'x'));
  const std::size_t written = stream.write(bytes).bytes;
  stream.close();
  CHECK((peer.read_to_end().size() < written) == aborts);
}

TEST_CASE("what a worker has yet to report is destroyed with it, and not with the loop") {
  net::Loop loop;
  const auto held = std::make_shared<bool>(false);
  net::Worker(loop).post([] {}, [held](const std::string& /*error*/) { *held = true; });
  CHECK(held.use_count() == 1);
  loop.run_once();
  CHECK_FALSE(*held);
}

namespace {

// A stream on the loop, and the other end of its socket.
struct StreamPair {
  StreamPair(net::Loop& loop, std::function<void()> readable) : stream(std::move(readable), [] {}) {
    std::array<int, 2> ends{};
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) == 0);
    peer = net::Descriptor(ends[0]);
    stream.open(net::adopt(loop, net::Descriptor(ends[1])), nullptr);
  }
  void say(std::string_view bytes) const { send(peer.get(), bytes.data(), bytes.size(), 0); }

  net::Stream stream;
  net::Descriptor peer;
};

void finish_pass(net::Loop& loop) {
  net::Timer end(loop, [] {});
  end.start(Duration::zero());
  while (end.running()) loop.run_once();
}

}  // namespace

TEST_CASE("a stream that is destroyed gets no callback for input that had already come") {
  net::Loop loop;
  int calls = 0;
  std::array<std::optional<StreamPair>, 2> pairs;
  for (const std::size_t own : {0U, 1U}) {
    pairs[own].emplace(loop, [&, own] {
      ++calls;
      pairs[own]->stream.want_read(false);
      pairs[1 - own].reset();
    });
    pairs[own]->say("x");
  }
  finish_pass(loop);
  finish_pass(loop);
  CHECK(calls == 1);
}

TEST_CASE("input comes before timers, and tasks after both, however many streams have input") {
  net::Loop loop;
  std::string order;
  std::deque<StreamPair> pairs;
  net::Task task([&] { order += 'c'; });
  net::Timer timer(loop, [&] {
    order += 'b';
    loop.defer(task);
  });
  for (std::size_t i = 0; i < 300; ++i) {
    pairs.emplace_back(loop, [&, i] {
      order += 'a';
      pairs[i].stream.want_read(false);
    });
  }
  finish_pass(loop);
  net::Task speak([&] {
    for (const StreamPair& pair : pairs) pair.say("x");
    timer.start(Duration::zero());
  });
  loop.defer(speak);
  while (!order.ends_with('c')) loop.run_once();
  CHECK(order == std::string(300, 'a') + "bc");
}

TEST_CASE("a busy stream gives its read block back when it goes quiet, and loses no input") {
  net::Loop loop;
  Buffer input;
  bool ended = false;
  std::optional<StreamPair> pair;
  pair.emplace(loop, [&] {
    ended = pair->stream.read(input).ended;
    if (ended) pair->stream.close();
  });
  std::string sent;
  const auto pass = [&](const std::string& bytes) {
    pair->say(bytes);
    sent += bytes;
    while (input.size() < sent.size()) loop.run_once();
  };
  for (int round = 0; round < 2; ++round) {
    while (net::AsioRuntime::of(loop).reads_with_block == 0) pass("busy");
    pass(std::string(40'000, 'v'));
    while (net::AsioRuntime::of(loop).reads_with_block > 0) loop.run_once();
  }

  // What comes while reading is not wanted waits, and so does the end.
  while (net::AsioRuntime::of(loop).reads_with_block == 0) pass("busy");
  pair->stream.want_read(false);
  pair->say("last");
  pair->peer = net::Descriptor();
  finish_pass(loop);
  CHECK(input.view() == sent);
  pair->stream.want_read(true);
  while (!ended) loop.run_once();
  CHECK(input.view() == sent + "last");
  CHECK(net::AsioRuntime::of(loop).reads_with_block == 0);
}

TEST_CASE("each signal is told once") {
  net::Loop loop;
  int calls = 0;
  const net::Signal signal(loop, SIGUSR1, [&] { ++calls; });
  REQUIRE(raise(SIGUSR1) == 0);
  REQUIRE(raise(SIGUSR1) == 0);
  while (calls < 2) loop.run_once();
  finish_pass(loop);
  CHECK(calls == 2);
}

}  // namespace nearside::test
