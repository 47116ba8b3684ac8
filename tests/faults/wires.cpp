#include "faults/wires.hpp"

#include <array>

namespace nearside::test {

Wire::Wire(net::Descriptor near, net::Descriptor far, const Sabotage& sabotage)
    : near_(std::move(near)),
      far_(std::move(far)),
      sabotage_(sabotage),
      there_([this] { pump(near_.get(), far_.get()); }),
      back_([this] { pump(far_.get(), near_.get()); }) {}

Wire::~Wire() {
  cut();
}

void Wire::cut() {
  shutdown(near_.get(), SHUT_RDWR);
  shutdown(far_.get(), SHUT_RDWR);
  freeze(false);
}

void Wire::freeze(bool frozen) {
  frozen_ = frozen;
  frozen_.notify_all();
}

void Wire::pump(int from, int to) {
  std::array<char, 64 << 10> chunk;
  for (bool goes_on = true; goes_on;) {
    const ssize_t size = recv(from, chunk.data(), chunk.size(), 0);
    frozen_.wait(true);
    if (size <= 0) break;
    std::this_thread::sleep_for(delay_.load());
    std::string bytes(chunk.data(), static_cast<std::size_t>(size));
    if (use_ == Use::unknown && from == near_.get()) note_use(bytes);
    if (sabotage_) sabotage_(bytes);
    goes_on = send(to, bytes.data(), bytes.size(), MSG_NOSIGNAL) == size;
  }
  shutdown(to, SHUT_WR);
  --pumps_;
}

void Wire::note_use(std::string_view bytes) {
  const auto has = [&](std::string_view word) { return bytes.find(word) != std::string::npos; };
  if (has("TRACKING")) {
    use_ = Use::tracking;
  } else if (has("REPLCONF")) {
    use_ = Use::replication;
  } else if (has("direct") || has("sentinel-")) {
    use_ = Use::other;
  } else if (!has("PING")) {  // a replica starts with that
    use_ = Use::sidecar;
  }
}

Wires::Wires(int redis_port, Sabotage sabotage)
    : redis_port_(redis_port),
      sabotage_(std::move(sabotage)),
      acceptor_([this] { accept_all(); }) {}

Wires::~Wires() {
  shutdown(listener_.get(), SHUT_RDWR);
}

std::vector<std::shared_ptr<Wire>> Wires::in_use_for(Wire::Use use) {
  const std::scoped_lock lock(mutex_);
  std::vector<std::shared_ptr<Wire>> found;
  for (const auto& wire : wires_) {
    if (wire->use() == use && !wire->has_ended()) found.push_back(wire);
  }
  return found;
}

void Wires::accept_all() {
  while (net::Descriptor near{accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC)}) {
    net::Descriptor far = dial(loopback(redis_port_));
    if (!far) continue;
    net::tune_tcp(near.get());
    const std::scoped_lock lock(mutex_);
    wires_.remove_if([](const auto& wire) { return wire->has_ended(); });
    wires_.push_back(std::make_shared<Wire>(std::move(near), std::move(far), sabotage_));
  }
}

}  // namespace nearside::test
