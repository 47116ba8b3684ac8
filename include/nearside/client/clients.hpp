// Owns the client connections.
#pragma once

#include <map>
#include <memory>
#include <vector>

#include "nearside/base/figures.hpp"
#include "nearside/client/handler.hpp"
#include "nearside/connection/node.hpp"
#include "nearside/memory/budget.hpp"
#include "nearside/net/loop.hpp"
#include "nearside/net/socket.hpp"
#include "nearside/net/tls.hpp"

namespace nearside::core {

class Client;
class Recorder;

inline constexpr std::string_view too_many_clients = "-ERR max number of clients reached\r\n";

class Clients {
 public:
  // Far above Redis's own IDs, so that an ID names one or the other, never both.
  static constexpr std::int64_t first_id = 1'000'000'000'001;
  // With more clients than this, what each keeps while it is idle matters.
  static constexpr std::size_t crowd = 128;

  Clients(const upstream::Environment& environment, memory::Budget& budget, Handler& handler,
          Recorder& recorder, Figures& figures);
  Clients(const Clients&) = delete;
  Clients& operator=(const Clients&) = delete;
  ~Clients();

  void accept(net::Socket socket, const net::TlsContext* tls);
  void close_all();
  bool close_stuck(std::size_t bytes);  // see memory::Budget
  void on_new_settings();

  void remove(std::int64_t id);  // later in this pass, so a client may remove itself

  // These two leave out clients that are closing.
  Client* find(std::int64_t id) const;
  std::vector<Client*> all() const;

  memory::Budget& budget() const { return budget_; }
  Time last_left() const { return last_left_; }
  std::size_t size() const { return by_id_.size(); }

  std::uint64_t commands() const { return commands_.value(); }
  void count_commands(std::size_t count) { commands_ += count; }
  void count_upstream_error() { ++upstream_errors_; }

 private:
  friend class Client;

  void note_dropped(std::string_view why);
  void close_idle();

  const upstream::Environment& environment_;
  net::Loop& loop_;
  const config::Settings& settings_;
  memory::Budget& budget_;
  Handler& handler_;
  Recorder& recorder_;
  // Scratch space for whichever client is running.
  resp::Request request_;
  Buffer muted_reply_;

  Counter commands_;
  Counter upstream_errors_;
  Counter protocol_errors_;
  Gauge connected_;
  Counter refused_;
  Counter dropped_;

  std::int64_t next_id_ = first_id;
  std::map<std::int64_t, std::unique_ptr<Client>> by_id_;
  std::vector<std::int64_t> finished_;
  net::Task reaper_;
  net::Timer idle_timer_;
  Time last_left_ = long_ago;
  bool stopping_ = false;
};

}  // namespace nearside::core
