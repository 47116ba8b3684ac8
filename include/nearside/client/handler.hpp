// What a client's connection needs from the modules above it.
#pragma once

#include <memory>

#include "nearside/client/reply_queue.hpp"
#include "nearside/client/session.hpp"
#include "nearside/resp/request_scanner.hpp"

namespace nearside::core {

class Client;

// What became of a command. One that waits must have changed nothing, since it is tried again.
enum class Step : std::uint8_t {
  done,
  wait,              // for the client's earlier replies, or for whatever will run its task
  wait_for_barrier,  // the same, while a lane catches up
  wait_for_pool,
};

// The connections to Redis that one client has to itself.
class HeldConnections {
 public:
  virtual ~HeldConnections() = default;

  bool empty() const { return count_ == 0; }
  // Gives back those that are done, and tells the others how the client is doing.
  virtual void tend() = 0;
  virtual void clear() = 0;
  // These commands have come, and must wait for earlier ones.
  virtual void foresee(std::string_view input) = 0;
  virtual bool is_blocked() const = 0;
  virtual bool is_listening() const = 0;  // for messages, or to MONITOR
  // After SYNC or SCRIPT DEBUG, bytes pass both ways without being read.
  virtual bool is_tunnel() const = 0;
  virtual bool pass(std::string_view bytes) = 0;  // false if the client must wait

  // For the rest of a request that streams through. If no connection awaits it, it is dropped.
  virtual bool has_room_for_rest() = 0;  // if not, the client is woken later
  virtual void pass_rest(std::string_view bytes, bool is_last) = 0;
  virtual void abandon_rest() = 0;

 protected:
  std::size_t count_ = 0;
};

// Runs the clients' commands.
class Handler {
 public:
  virtual Session make_session() = 0;
  virtual std::unique_ptr<HeldConnections> make_connections(Client& client) = 0;

  // Answers up to `most` plain hits at the start of the client's input, and says how many.
  virtual std::size_t serve_hits(Client& client, std::size_t most) = 0;
  // A hint that these commands are about to run. Returns how many of them it looked at.
  virtual std::size_t prefetch(std::string_view input) = 0;
  virtual Step run(Client& client, const resp::Request& request) = 0;
  // Runs a large request before all of it has come, if it can. If it cannot, it gives nothing, or
  // refuses one that does not fit into memory.
  virtual std::optional<Step> run_head(Client& client, const resp::Request& head,
                                       const resp::Unfinished& unfinished) = 0;
  // A place in the client's reply queue has been filled.
  virtual void on_reply(const Client& client, ReplyQueue::Ticket ticket,
                        std::string_view reply) = 0;
  // The client was turned away for lack of a login. Redis may no longer ask for one.
  virtual void recheck_login(Client& client) = 0;

 protected:
  ~Handler() = default;
};

// What is left to do of a command that has been taken from the input, such as sending the parts of
// a split command. A client's work ends before its next command runs.
class Work {
 public:
  virtual ~Work() = default;

  // True when it has ended. Otherwise it is called again when the client is next woken.
  virtual bool advance() = 0;
  // If not, it is dropped when the client's connection closes.
  virtual bool outlives_connection() const { return false; }
  // It waits as BLPOP does: for any length of time, until the client leaves or CLIENT UNBLOCK.
  virtual bool is_blocked() const { return false; }
  virtual void unblock(bool /*with_error*/) {}
};

}  // namespace nearside::core
