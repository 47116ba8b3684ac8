#include "simulator/network.hpp"

#include <cerrno>

namespace nearside::sim {

using namespace std::chrono_literals;

struct Network::Call {
  Call(const Host& its_host, config::Address to, Connected its_done)
      : host(its_host), address(std::move(to)), done(std::move(its_done)) {}
  Call(const Call&) = delete;
  Call& operator=(const Call&) = delete;
  ~Call() {
    if (socket) socket->close();
  }

  const Host& host;
  config::Address address;
  Connected done;
  Socket socket;  // until the caller has it
};

bool Network::listen(const Host& host, const config::Address& address, Accept accept) {
  return listeners_.emplace(address, Listener{&host, std::move(accept)}).second;
}

std::shared_ptr<void> Network::connect(const Host& host, const config::Address& address,
                                       Connected done) {
  auto call = std::make_shared<Call>(host, address, std::move(done));
  world().at(host.now() + 10us, [this, weak = std::weak_ptr(call)] { knock(weak.lock()); });
  return call;
}

void Network::knock(const std::shared_ptr<Call>& call) {
  if (!call) return;
  const std::weak_ptr weak = call;
  const auto alias = aliases.find(call->address);
  const auto listener = listeners_.find(alias != aliases.end() ? alias->second : call->address);
  if (listener == listeners_.end()) return call->done(nullptr, ECONNREFUSED);
  if (unreachable.contains({call->host.name, listener->second.host->name}))
    return world().at(now() + 1s, [this, weak] { knock(weak.lock()); });

  const std::uint64_t number = calls_made_[call->host.name]++;
  const config::Address from{"127.0.0.1", static_cast<std::uint16_t>(32768 + number % 28000)};
  const auto link = std::make_shared<Link>(
      Link::Party{&call->host, from}, Link::Party{listener->second.host, call->address}, weather,
      world().random().for_part(call->host.name, number));
  if (on_link) on_link(*link);
  for (const Link::Side side : {Link::caller, Link::callee})
    link->end(side).limit_buffers(link->weather.buffer);
  if (links_.size() == links_.capacity()) links();
  links_.push_back(link);
  call->socket = link->share(Link::caller);
  listener->second.accept(link->share(Link::callee));
  world().at(now() + 2 * link->weather.latency, [weak] {
    if (const auto made = weak.lock()) made->done(std::exchange(made->socket, nullptr), 0);
  });
}

void Network::remove(const Host& host) {
  std::erase_if(listeners_, [&](const auto& item) { return item.second.host == &host; });
  for (const auto& link : links()) {
    for (const Link::Side side : {Link::caller, Link::callee}) {
      if (link->end(side).host() == host.name) link->end(side).close();
    }
  }
}

std::vector<std::shared_ptr<Link>> Network::links() {
  std::erase_if(links_, [](const auto& link) {
    return link->end(Link::caller).is_closed() && link->end(Link::callee).is_closed();
  });
  return links_;
}

std::size_t Network::sockets_of(const std::string& host) {
  std::size_t count = 0;
  for (const auto& link : links_) {
    for (const Link::Side side : {Link::caller, Link::callee})
      count += !link->end(side).is_closed() && link->end(side).host() == host ? 1U : 0U;
  }
  return count;
}

}  // namespace nearside::sim
