#include "nearside/client/clients.hpp"

#include <fmt/format.h>

#include "nearside/client/client.hpp"

namespace nearside::core {

Clients::Clients(const upstream::Environment& environment, memory::Budget& budget, Handler& handler,
                 Recorder& recorder, Figures& figures)
    : environment_(environment),
      loop_(environment.loop),
      settings_(environment.settings),
      budget_(budget),
      handler_(handler),
      recorder_(recorder),
      commands_(figures, "commands", "Commands taken from clients."),
      upstream_errors_(figures, "upstream_errors", "Commands that Redis did not answer."),
      protocol_errors_(figures, "protocol_errors", "Requests that were not RESP."),
      connected_(figures, "clients", "Connected clients.", [this] { return size(); }),
      refused_(figures, "clients_refused",
               "Clients turned away at limits.clients or limits.memory."),
      dropped_(figures, "clients_dropped", "Clients that Nearside closed."),
      reaper_([this] {
        for (const std::int64_t id : std::exchange(finished_, {})) by_id_.erase(id);
      }),
      idle_timer_(loop_, [this] { close_idle(); }) {
  close_idle();
}

Clients::~Clients() = default;

void Clients::accept(net::Socket socket, const net::TlsContext* tls) {
  budget_.note_new_connection();
  const bool is_full = size() > crowd && !budget_.has_room_for_connection();
  if (is_full) log::warning("refusing new clients: connections have taken all of limits.memory");
  if (is_full || size() >= settings_.limits.clients) {
    ++refused_;
    socket.refuse(tls == nullptr ? too_many_clients : "");
    return;
  }
  const std::int64_t id = next_id_++;
  by_id_.emplace(id, std::make_unique<Client>(
                         *this, id, std::move(socket),
                         tls == nullptr ? nullptr : std::make_unique<net::TlsSession>(*tls, "")));
}

// Nothing is sent again for a client that is closing.
void Clients::close_all() {
  stopping_ = true;
  for (const auto& [id, client] : by_id_) client->close("");
}

bool Clients::close_stuck(std::size_t bytes) {
  using namespace std::chrono_literals;
  // Those who wait for memory are refused after all of stall_timeout.
  const Duration patience = settings_.limits.stall_timeout / 2;
  const Time now = read_clock();
  std::size_t spilled = 0;
  std::vector<Client*> stuck;
  for (const auto& [id, client] : by_id_) {
    const Time since = client->is_closing() ? never : client->stuck_since();
    if (since < now - std::min<Duration>(patience, 500ms) && client->spill()) {
      // Each takes a connection before it gives anything back, so no more go than must.
      spilled += client->held_bytes();
      if (spilled >= bytes) break;
    } else if (since < now - patience) {
      stuck.push_back(client.get());
    }
  }
  if (spilled > 0) return true;
  std::ranges::sort(stuck, std::greater(), &Client::held_bytes);
  for (Client* client : stuck) {
    if (bytes == 0) break;
    bytes -= std::min(bytes, client->held_bytes());
    client->close(fmt::format(
        "memory is short (limits.memory), and it holds {} KiB of requests and replies that it "
        "does not move",
        client->held_bytes() >> 10));
  }
  return !stuck.empty();
}

// A dedicated connection may have a new password to send.
void Clients::on_new_settings() {
  for (const auto& [id, client] : by_id_) {
    if (!client->connections().empty()) client->wake();
  }
  idle_timer_.start(Duration::zero());
}

void Clients::close_idle() {
  using namespace std::chrono_literals;
  const Duration timeout = settings_.limits.idle_timeout;
  if (timeout == 0s) return;
  const Time now = read_clock();
  for (Client* client : all()) {
    if (client->quiet_since() < now - timeout) client->close_after_replies();
  }
  idle_timer_.start(std::clamp<Duration>(timeout / 4, 10ms, 1s));
}

void Clients::note_dropped(std::string_view why) {
  if (stopping_) return;
  ++dropped_;
  log::warning(why);
}

void Clients::remove(std::int64_t id) {
  last_left_ = recent_time();
  finished_.push_back(id);
  loop_.defer(reaper_);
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

}  // namespace nearside::core
