#include "support/relay.hpp"

#include <poll.h>

#include <array>

namespace nearside::test {
namespace {

// Nothing if the peer has closed.
std::optional<std::string> take(const net::Descriptor& socket) {
  std::array<char, 64 << 10> chunk;
  const ssize_t size = recv(socket.get(), chunk.data(), chunk.size(), MSG_DONTWAIT);
  if (size > 0) return std::string(chunk.data(), static_cast<std::size_t>(size));
  return size < 0 && errno == EAGAIN ? std::optional<std::string>("") : std::nullopt;
}

void give(const net::Descriptor& socket, const std::string& bytes) {
  if (!bytes.empty()) send(socket.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
}

}  // namespace

Relay::Relay(int redis_port) : redis_port_(redis_port), thread_([this] { run(); }) {}

Relay::~Relay() {
  stopping_ = true;
  thread_.join();
}

void Relay::hold_lanes() {
  const std::scoped_lock lock(mutex_);
  for (Pair& pair : pairs_) pair.is_held = pair.is_lane;
}

void Relay::hold_feeds() {
  const std::scoped_lock lock(mutex_);
  for (Pair& pair : pairs_) pair.is_held = pair.is_feed;
}

void Relay::release() {
  const std::scoped_lock lock(mutex_);
  for (Pair& pair : pairs_) pair.is_held = false;
}

void Relay::cut_lanes() {
  const std::scoped_lock lock(mutex_);
  for (Pair& pair : pairs_) {
    if (!pair.is_lane) continue;
    pair.near = net::Descriptor();
    pair.far = net::Descriptor();
  }
}

bool Relay::cut_after(const std::string& text) {
  const std::scoped_lock lock(mutex_);
  const auto pair =
      std::ranges::find_if(pairs_, [&](const Pair& its) { return count_of(its.held, text) > 0; });
  if (pair == pairs_.end()) return false;
  give(pair->near, pair->held.substr(0, pair->held.find(text) + text.size()));
  pairs_.erase(pair);
  return true;
}

std::string Relay::sent_on_lanes() {
  const std::scoped_lock lock(mutex_);
  std::string all;
  for (const Pair& pair : pairs_) all += pair.is_lane ? pair.sent : "";
  return all;
}

std::string Relay::held() {
  const std::scoped_lock lock(mutex_);
  std::string all;
  for (const Pair& pair : pairs_) all += pair.held;
  return all;
}

void Relay::run() {
  while (!stopping_) {
    std::vector<pollfd> watched{{listener_.get(), POLLIN, 0}};
    {
      const std::scoped_lock lock(mutex_);
      for (Pair& pair : pairs_) {
        if (pair.near) pump(pair);
        watched.push_back({pair.near.get(), POLLIN, 0});
        watched.push_back({pair.far.get(), POLLIN, 0});
      }
    }
    poll(watched.data(), watched.size(), 2);
    if (watched[0].revents == 0) continue;
    Pair pair{net::Descriptor(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC)),
              dial(loopback(redis_port_))};
    net::tune_tcp(pair.near.get());
    const std::scoped_lock lock(mutex_);
    if (pair.far) pairs_.push_back(std::move(pair));
  }
}

void Relay::pump(Pair& pair) {
  const auto up = take(pair.near);
  const auto down = take(pair.far);
  if (up) {
    if (pair.sent.empty()) pair.is_lane = count_of(*up, "TRACKING") > 0;
    pair.is_feed = pair.is_feed || count_of(*up, "BCAST") > 0;
    pair.sent += *up;
    give(pair.far, *up);
  }
  pair.held += down.value_or("");
  if (!pair.is_held) give(pair.near, std::exchange(pair.held, {}));
  if (!up || !down) {
    pair.near = net::Descriptor();
    pair.far = net::Descriptor();
  }
}

}  // namespace nearside::test
