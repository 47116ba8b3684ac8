// A dedicated connection while one client has it. It speaks the client's protocol, so its frames
// pass unchanged. While it holds state the client is pinned: all its commands travel here.
#pragma once

#include <map>

#include "nearside/proxy/link_state.hpp"
#include "nearside/proxy/probe.hpp"
#include "nearside/upstream/pool.hpp"

namespace nearside::proxy {

class Link final : private upstream::Connection::Observer {
 public:
  Link(Client& client, upstream::Pool::Loan loan);
  Link(const Link&) = delete;
  Link& operator=(const Link&) = delete;
  ~Link();

  void send(const command::Call& call);
  void send(Probe probe);

  bool pins() const { return state_.holds_anything() || opening_ > 0; }
  bool is_idle() const { return connection().is_idle(); }
  bool is_blocked() const;
  bool has_hung_up() const { return hung_up_; }

  // Redis must learn of it at once, or a blocked command could still pop something.
  void on_client_left();

  // Its user, database or protocol is no longer what the pool lent it for.
  void mark_changed() { changed_ = true; }

  // After SYNC or SCRIPT DEBUG, bytes pass both ways without being read.
  bool is_tunnel() const { return tunnel_; }
  bool pass(std::string_view bytes);  // false if the client must wait
  void pause_tunnel(bool paused);

  LinkState& state() { return state_; }
  upstream::Connection& connection() const { return *loan_.connection; }

 private:
  class Command;

  void on_open() override {}
  void on_close(const upstream::Failure& failure, const std::string& cause) override;
  bool on_push(std::string_view frame) override;
  void pass_message(std::string_view frame);
  void write_results(std::string_view frame, Buffer& out);

  Client& client_;
  upstream::Pool::Loan loan_;
  LinkState state_;
  std::size_t opening_ = 0;  // unanswered commands that may leave state
  bool changed_ = false;
  bool tunnel_ = false;
  bool hung_up_ = false;
  bool ends_quietly_ = false;  // if Redis closes it, the client is closed too, with no error

  // Of the open transaction.
  std::map<std::size_t, Probe> queued_probes_;  // by place in EXEC's reply
  command::Flags queued_flags_ = 0;
};

Step send_on_link(Client& client, const command::Call& call);

// For when the pool is exhausted: waits, and in the end answers with an error. With `vital`, the
// client is then closed, since its next commands count on this one.
Step wait_for_pool(Client& client, bool vital);

}  // namespace nearside::proxy
