// A dedicated connection while one client has it. It speaks the client's protocol, so its frames
// pass unchanged. While it holds state, the client keeps it.
#pragma once

#include <map>
#include <set>

#include "nearside/forward/connection_state.hpp"
#include "nearside/forward/control_command.hpp"
#include "nearside/upstream/pool.hpp"

namespace nearside::core {

class ForwardedCommand;
class Forwarder;
struct Target;

class DedicatedConnection final : private upstream::Connection::Observer {
 public:
  DedicatedConnection(Forwarder& forwarder, Client& client, upstream::Pool::Loan loan);
  DedicatedConnection(const DedicatedConnection&) = delete;
  DedicatedConnection& operator=(const DedicatedConnection&) = delete;
  ~DedicatedConnection();

  void send(const command::Call& call, const Target& target);
  void send(ForwardedCommand forwarded);
  void send(ControlCommand control, Reply reply);
  // For a command of Nearside's own. `done` gets its reply, or nothing if the connection fails.
  using Done = std::function<void(std::string_view reply)>;
  void send_unheard(std::string_view request, Done done = {});

  bool pins() const { return state_.holds_anything() || opening_ > 0; }
  // These two count commands that have not been answered yet.
  bool is_in_transaction() const { return transaction_ || state_.in_transaction(); }
  bool may_be_watching() const { return state_.is_watching() || opening_ > 0; }
  bool is_idle() const { return connection().is_idle(); }
  bool is_blocked() const;
  bool has_hung_up() const { return hung_up_; }

  // Passes on to Redis that the client has left, or that it cannot take more of a tunnel's bytes.
  void tend();
  void mark_changed() { changed_ = true; }
  void keep_for_client() { loan_.keeper = &client_; }  // no other client gets it afterwards

  // After SYNC or SCRIPT DEBUG, bytes pass both ways without being read.
  bool is_tunnel() const { return tunnel_; }
  bool pass(std::string_view bytes);  // false if the client must wait

  // unfinished_request.cpp: for a request whose rest streams through
  bool awaits_rest() const { return trailer_.has_value(); }
  bool has_room_for_rest();
  void pass_rest(std::string_view bytes, bool is_last);
  void abandon_rest();

  ConnectionState& state() { return state_; }
  const std::set<std::string>& shard_channels() const { return shard_channels_; }  // on a Cluster
  // On a Cluster, those that hear keyspace notifications. Other connections bring them.
  const std::set<Subscription>& notifications() const { return notifications_; }
  upstream::Connection& connection() const { return *loan_.connection; }

 private:
  class Pending;
  class Command;
  class Control;
  class Unheard;

  const Pending* oldest() const;
  void on_open() override;
  void on_close(const upstream::Failure& failure, const std::string& cause) override;
  bool on_push(std::string_view frame) override;
  bool may_be_push(std::string_view head) const override;
  std::unique_ptr<upstream::Pieces> on_large_push(const upstream::LargeFrame& frame) override;
  void before_tight_read() override { pace(); }
  void send_head(const command::Call& call, std::string_view behind);
  bool on_confirmation(std::string_view frame);
  void note_subscription(std::string_view command, std::string_view name);
  void pass_message(std::string_view frame);
  void pace();
  void renew_login();
  Order order_of(const command::Call& call) const;
  void follow_transaction(const command::Call& call, ForwardedCommand& forwarded);
  void write_results(std::string_view frame, Buffer& out);
  std::string fence();
  bool is_fence(std::string_view frame) const;

  Forwarder& forwarder_;
  Client& client_;
  upstream::Pool::Loan loan_;
  upstream::Openings::Opening dial_;
  ConnectionState state_;
  std::set<std::string> shard_channels_;
  std::set<Subscription> notifications_;
  std::optional<std::string> trailer_;  // what a stage has added behind that rest
  std::string fence_mark_;
  std::size_t opening_ = 0;  // unanswered commands that may leave state
  bool changed_ = false;
  bool tunnel_ = false;
  bool hung_up_ = false;
  bool ends_quietly_ = false;  // if Redis closes it, the client is closed too, with no error

  // Of the open transaction.
  std::map<std::size_t, ControlCommand> queued_controls_;  // by place in EXEC's reply
  command::Flags queued_flags_ = 0;
  // From when MULTI is sent until EXEC is.
  struct SentTransaction {
    command::Flags flags = 0;
    std::string unannounced;  // the requests whose changes Redis will not announce
  };
  std::optional<SentTransaction> transaction_;
};

upstream::Failure pool_exhausted(const upstream::Node& node);

}  // namespace nearside::core
