#include "nearside/proxy/clients.hpp"

#include "nearside/net/listener.hpp"
#include "nearside/proxy/client.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

Clients::Clients(Proxy& proxy)
    : proxy_(proxy), reaper_([this] {
        for (const std::int64_t id : std::exchange(finished_, {})) by_id_.erase(id);
      }) {}

Clients::~Clients() = default;

void Clients::accept(net::Socket socket, const net::TlsContext* tls) {
  if (size() >= proxy_.settings.limits.clients) {
    ++proxy_.stats.clients_refused;
    socket.refuse(tls == nullptr ? too_many_clients : "");
    return;
  }
  const std::int64_t id = next_id_++;
  by_id_.emplace(id, std::make_unique<Client>(
                         proxy_, id, std::move(socket),
                         tls == nullptr ? nullptr : std::make_unique<net::TlsSession>(*tls, "")));
}

// Nothing is sent again for a client that is closing.
void Clients::close_all() {
  stopping_ = true;
  for (const auto& [id, client] : by_id_) client->close("");
}

void Clients::note_dropped(std::string_view why) {
  if (stopping_) return;
  ++proxy_.stats.clients_dropped;
  log::warning(why);
}

void Clients::remove(std::int64_t id) {
  last_left_ = recent_time();
  finished_.push_back(id);
  proxy_.loop.defer(reaper_);
}

Client* Clients::find(std::int64_t id) const {
  const auto found = by_id_.find(id);
  return found != by_id_.end() && found->second->is_open() ? found->second.get() : nullptr;
}

std::vector<Client*> Clients::all() const {
  std::vector<Client*> open;
  for (const auto& [id, client] : by_id_) {
    if (client->is_open()) open.push_back(client.get());
  }
  return open;
}

}  // namespace nearside::proxy
