// The simulated network: who listens where, host names, and the connections that are open.
#pragma once

#include <map>
#include <set>

#include "simulator/link.hpp"

namespace nearside::sim {

class Network {
 public:
  using Accept = std::function<void(Socket)>;
  using Connected = std::function<void(Socket socket, int error)>;

  std::uint16_t free_port() { return ++last_port_; }

  // False if the address is taken.
  bool listen(const Host& host, const config::Address& address, Accept accept);
  void stop_listening(const config::Address& address) { listeners_.erase(address); }
  // Dropping the result cancels it.
  std::shared_ptr<void> connect(const Host& host, const config::Address& address, Connected done);
  // Closes its sockets, as the kernel does when a process ends.
  void remove(const Host& host);

  // Those that are open at either end, oldest first.
  std::vector<std::shared_ptr<Link>> links();
  std::size_t sockets_of(const std::string& host);

  // What the addresses of a name are.
  std::map<std::string, std::vector<std::string>> names{{"localhost", {"127.0.0.1"}}};
  // Where calls to an address really go, as through a load balancer.
  std::map<config::Address, config::Address> aliases;
  // Calls from the first host to the second get no answer.
  std::set<std::pair<std::string, std::string>> unreachable;
  Weather weather;  // of new links
  // It sees each new link, and may set its weather.
  std::function<void(Link&)> on_link;

 private:
  struct Listener {
    const Host* host;
    Accept accept;
  };
  struct Call;

  void knock(const std::shared_ptr<Call>& call);

  std::map<config::Address, Listener> listeners_;
  std::vector<std::shared_ptr<Link>> links_;
  std::map<std::string, std::uint64_t> calls_made_;  // by each host
  std::uint16_t last_port_ = 7000;
};

}  // namespace nearside::sim
