// Owns the client connections.
#pragma once

#include <map>
#include <memory>
#include <vector>

#include "nearside/net/loop.hpp"
#include "nearside/net/socket.hpp"
#include "nearside/net/tls.hpp"

namespace nearside::proxy {

class Client;
class Proxy;

inline constexpr std::string_view too_many_clients = "-ERR max number of clients reached\r\n";

class Clients {
 public:
  // Far above Redis's own IDs, so that an ID names one or the other, never both.
  static constexpr std::int64_t first_id = 1'000'000'000'001;

  explicit Clients(Proxy& proxy);
  Clients(const Clients&) = delete;
  Clients& operator=(const Clients&) = delete;
  ~Clients();

  void accept(net::Socket socket, const net::TlsContext* tls);
  void close_all();
  void note_dropped(std::string_view why);
  void remove(std::int64_t id);  // later in this pass, so a client may remove itself

  // These two leave out clients that are closing.
  Client* find(std::int64_t id) const;
  std::vector<Client*> all() const;

  Time last_left() const { return last_left_; }
  std::size_t size() const { return by_id_.size(); }

 private:
  Proxy& proxy_;
  std::int64_t next_id_ = first_id;
  std::map<std::int64_t, std::unique_ptr<Client>> by_id_;
  std::vector<std::int64_t> finished_;
  net::Task reaper_;
  Time last_left_ = long_ago;
  bool stopping_ = false;
};

}  // namespace nearside::proxy
