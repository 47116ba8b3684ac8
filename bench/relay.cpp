// Passes a port on to another, and delays each byte on the way there by the same time.
// Usage: nearside_relay PORT TO_PORT MICROSECONDS

#include <deque>
#include <iostream>

#include "loopback.hpp"
#include "nearside/net/asio.hpp"
#include "nearside/net/stream.hpp"

namespace nearside::bench {
namespace {

// The loop's own timers count in milliseconds, which is too coarse here.
class DelayLine {
 public:
  DelayLine(net::Loop& loop, Duration delay)
      : delay_(delay), timer_(net::AsioRuntime::of(loop).executor()) {}

  void add(std::function<void()> deliver) {
    waiting_.emplace_back(read_clock() + delay_, std::move(deliver));
    if (waiting_.size() == 1) arm();
  }

 private:
  void release() {
    for (; !waiting_.empty() && waiting_.front().first <= read_clock(); waiting_.pop_front())
      waiting_.front().second();
    if (!waiting_.empty()) arm();
  }

  void arm() {
    timer_.expires_after(waiting_.front().first - read_clock());
    timer_.async_wait([this](const net::ErrorCode& /*error*/) { release(); });
  }

  Duration delay_;
  net::asio::steady_timer timer_;
  std::deque<std::pair<Time, std::function<void()>>> waiting_;
};

class Pair {
 public:
  Pair(DelayLine& line, net::Socket near, net::Socket far)
      : line_(line),
        near_([this] { on_request(); }, [this] { near_.write(replies_); }),
        far_([this] { on_reply(); }, [this] { far_.write(requests_); }) {
    near_.open(std::move(near), nullptr);
    far_.open(std::move(far), nullptr);
  }

 private:
  void on_request() {
    Buffer input;
    if (near_.read(input).ended) return close();
    line_.add([this, bytes = std::string(input.view())] {
      requests_.append(bytes);
      if (far_.is_open()) far_.write(requests_);
    });
  }

  void on_reply() {
    if (far_.read(replies_).ended) return close();
    near_.write(replies_);
  }

  void close() {
    near_.close();
    far_.close();
  }

  DelayLine& line_;
  net::Stream near_;
  net::Stream far_;
  Buffer requests_;
  Buffer replies_;
};

void relay(const config::Address& from, const config::Address& to, Duration delay) {
  net::Loop loop;
  DelayLine line(loop, delay);
  std::deque<Pair> pairs;
  const auto listener = loop.runtime().listen(from, "", [&](net::Socket near) {
    pairs.emplace_back(line, std::move(near), connect_to(loop, to));
  });
  loop.run();
}

}  // namespace
}  // namespace nearside::bench

int main(int count, char** words) try {
  using namespace nearside::bench;
  if (count != 4) return 2;
  relay(loopback(words[1]), loopback(words[2]), std::chrono::microseconds(std::stol(words[3])));
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
