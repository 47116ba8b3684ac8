#include "support/middlebox.hpp"

#include <sys/socket.h>

namespace nearside::test {

Middlebox::Middlebox(int redis_port)
    : redis_port_(redis_port), acceptor_([this] { accept_all(); }) {}

Middlebox::~Middlebox() {
  stall_after_ = SIZE_MAX;
  shutdown(listener_.get(), SHUT_RDWR);
  acceptor_.join();
  for (const Pair& pair : pairs_) {
    shutdown(pair.near.get(), SHUT_RDWR);
    shutdown(pair.far.get(), SHUT_RDWR);
  }
}

void Middlebox::accept_all() {
  while (net::Descriptor near{accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC)}) {
    ++accepted_;
    net::Descriptor far = dial(loopback(redis_port_));
    if (!far) continue;
    net::tune_tcp(near.get());
    Pair& pair = pairs_.emplace_back();
    pair.near = std::move(near);
    pair.far = std::move(far);
    pair.there = std::jthread([this, &pair] { pump(pair, false); });
    pair.back = std::jthread([this, &pair] { pump(pair, true); });
  }
}

void Middlebox::pump(Pair& pair, bool is_back) {
  const int from = is_back ? pair.far.get() : pair.near.get();
  const int to = is_back ? pair.near.get() : pair.far.get();
  std::vector<char> chunk(64 << 10);
  for (std::size_t carried = 0;;) {
    const ssize_t size = recv(from, chunk.data(), chunk.size(), 0);
    if (size <= 0) break;
    if (read_clock() - pair.moved.exchange(read_clock()) > forget_after_.load())
      pair.is_forgotten = true;
    if (pair.is_forgotten) continue;
    carried += static_cast<std::size_t>(size);
    if (is_back && carried > stall_after_) {
      ++stalled_;
      eventually([&] { return carried <= stall_after_; });
      --stalled_;
    }
    if (is_back) std::this_thread::sleep_for(delay_.load());
    if (send(to, chunk.data(), static_cast<std::size_t>(size), MSG_NOSIGNAL) != size) break;
  }
  if (!pair.is_forgotten) shutdown(to, SHUT_WR);
}

}  // namespace nearside::test
