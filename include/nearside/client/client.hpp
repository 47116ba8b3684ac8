// One client's connection: reads commands, gives them to the handler, and writes replies.
//
// A command that cannot run yet stays in the input, and is tried again when the client is woken.
#pragma once

#include <memory>

#include "nearside/base/shared_bytes.hpp"
#include "nearside/client/attachments.hpp"
#include "nearside/client/handler.hpp"
#include "nearside/client/reply.hpp"
#include "nearside/client/reply_queue.hpp"
#include "nearside/client/sequence.hpp"
#include "nearside/client/session.hpp"
#include "nearside/memory/budget.hpp"
#include "nearside/net/stream.hpp"
#include "nearside/resp/request_scanner.hpp"

namespace nearside::core {

class Clients;

class Client {
 public:
  Client(Clients& clients, std::int64_t id, net::Socket socket,
         std::unique_ptr<net::TlsSession> tls);
  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;
  ~Client();

  Clients& clients() const { return clients_; }
  std::int64_t id() const { return id_; }
  const net::Stream& stream() const { return stream_; }
  Time connected() const { return connected_; }
  const Session& session() const { return session_; }
  Session& session() { return session_; }
  void reset_session();
  bool is_admitted() const;  // as far as auth.password goes

  Sequence& sequence() { return sequence_; }
  const Sequence& sequence() const { return sequence_; }
  bool is_idle() const { return sequence_.is_idle(); }
  HeldConnections& connections() const { return *connections_; }
  // It is in a transaction, or has a dedicated connection: watching, subscribed, blocked.
  bool holds_state() const {
    return session_.transaction() != nullptr || !connections_->empty() || session_.is_tracking();
  }
  // The word of the CLIENT CACHING that came just before the current command, or its parts.
  std::string_view caching() const {
    return session_.caching_age() == 1 || !work_.empty() ? session_.caching() : "";
  }

  // State that lasts while the current command, or the current part of it, is tried again and
  // again.
  Attachments& attempt() { return attempt_; }
  Step last_step() const { return last_step_; }
  void end_try(Step step);
  void note_blocking() { blocks_ = true; }  // and so the command's latency says nothing
  bool is_about_to_block() const { return blocks_; }
  // When the current command first waited for a barrier; `never` if it has not.
  Time waits_for_redis_since() const { return barrier_since_; }

  // Read once for each batch of commands.
  Time now() const { return now_; }
  // No earlier than when the current command came in, or when an earlier one that it must see the
  // effects of was answered.
  Time arrival() const { return arrival_; }
  void renew_arrival() { arrival_ = read_clock(); }

  // Where to write the current command's reply, if it is known now. Otherwise, make a Reply.
  Buffer& out();
  void write_reply(std::string_view frame, resp::Shape shape);  // to there, in its own protocol
  void write_reply(SharedBytes reply);                          // as it is
  bool is_muted() const {
    return diversion_ != nullptr ? diversion_->place.is_muted : session_.is_muted();
  }
  // Keeps the place of the current command's reply. It must be filled exactly once.
  Place take_place();
  void add_piece(const Place& place, SharedBytes piece);  // ahead of what fills it
  void fill(const Place& place, std::string_view bytes);
  // Runs a command whose reply is to go to the place's collector.
  Step run_into(Place place, const std::function<Step()>& run);
  const ReplyQueue& replies() const { return replies_; }

  // Sends a message or an invalidation, ahead of the replies that are not yet known.
  void push(std::string_view frame);
  // The same for a part of one. Until the last, some place must be open, and none may be filled.
  void push_piece(const SharedBytes& piece, bool is_last);
  // Pushes stay behind the latest place until that is filled. Redis sent its reply before them.
  void hold_pushes() { pushes_follow_ = replies_.next_ticket() - 1; }

  // The last in the list runs first.
  const std::vector<std::unique_ptr<Work>>& work() const { return work_; }
  void add_work(std::unique_ptr<Work> work, std::size_t position = SIZE_MAX);

  // The input behind the current command. Taking some of it makes it part of that command.
  std::string_view lookahead() const { return input_.view().substr(taken_); }
  void take(std::size_t bytes) { taken_ += bytes; }
  // For a command that is now certain to run. A large one is taken out of the input, not copied.
  SharedBytes keep(std::string_view request);
  bool has_more_commands() const { return !starved_; }

  net::Task& task() { return task_; }
  void wake();
  void yield();  // it runs again when the other clients have had a turn
  void wake_at(Time when);

  bool is_open() const { return phase_ == Phase::open; }
  bool is_closing() const { return phase_ > Phase::draining; }
  bool has_room() const;  // for one more reply
  bool is_backed_up() const;
  bool has_stopped_listening() const { return output_ended_; }
  bool is_blocked() const {
    return (!connections_->empty() && connections_->is_blocked()) ||
           (!work_.empty() && work_.back()->is_blocked());
  }
  Time left() const { return left_; }  // when its input ended; `never` if it has not
  // A client that has left cannot be told from one that has half-closed and wants its replies,
  // except by writing to it. It counts as gone from this time on.
  Time gone_at() const;
  // Since when nothing has moved; `never` while it waits for Redis, or listens.
  Time quiet_since() const;

  bool has_output() const { return replies_.has_ready() || !stream_.is_flushed(); }
  void close_after_replies();
  void close(std::string_view reason);  // at once

  // client_memory.cpp
  // For a current command that is about to hold this much. Nothing means "go ahead". Otherwise it
  // must wait, or has been answered with an error.
  std::optional<Step> await_memory(std::size_t bytes);
  // After a wait, for a command that has another way. True if the room is not likely to come.
  bool stop_awaiting_memory();
  std::size_t largest_built_reply() const;  // that may be put together from the cache just now
  // How much may be on its way between the client and a connection that can be paused.
  std::size_t window() const;
  // Whether its socket should be given nothing more for now. If so, it is woken when that changes.
  bool is_clogged();
  // Since when it has held memory that only it can free, by reading or by ending its request.
  Time stuck_since() const;
  std::size_t held_bytes() const;
  // Passes its unfinished request on to Redis, which then holds it. False if that cannot be done.
  bool spill();

 private:
  enum class Phase : std::uint8_t { open, draining, closing, closed };

  struct Diversion {
    Place place;  // without its collector, once that has been taken
    Buffer out = {};
  };

  // What lies in the kernel, at the start of the input that is still to be read.
  struct Glimpse {
    std::size_t to_read = 0;
    std::size_t to_claim = 0;
    bool is_whole = false;    // `to_read` ends with the end of a request
    std::size_t missing = 0;  // of its first request, beyond all that has come
  };

  void on_timer();
  void on_readable();
  void run() { run_at(read_clock()); }
  void run_at(Time now);
  void execute();
  bool finish_earlier_work();
  std::size_t execute_plain_hits(std::size_t most);
  bool execute_one();
  void end_command();
  bool reject(std::string_view error);
  void note_reply_size(std::size_t bytes);
  void drop_reply(std::string_view bytes);
  void write();
  bool wants_input() const;
  bool is_stalled() const;
  void watch_for_stall();
  void tear_down();

  // client_memory.cpp
  std::size_t request_bytes() const;
  std::size_t lent_for_replies() const;
  std::size_t allowance() const {
    return loan_.granted() == 0 ? budget_.share() : std::max(budget_.share(), lent_for_replies());
  }
  bool check_socket_full();
  std::size_t readable_size();
  std::size_t read_ahead() const;
  Glimpse glimpse();
  bool ask_for_ticket(const Glimpse& next);
  void check_on_waiting();
  void settle_memory();
  memory::Claim::Answer hold(std::size_t bytes);
  bool await_request(resp::Request& request);
  bool start_streaming(resp::Request& request, bool fits_memory);
  bool may_run_long(const resp::Request& request);
  bool pass_rest();
  void borrow_if_stuck();

  bool is_tunnel() const { return !connections_->empty() && connections_->is_tunnel(); }

  Clients& clients_;
  const config::Limits& limits_;
  memory::Budget& budget_;
  std::int64_t id_;
  Time connected_;
  Session session_;
  Phase phase_ = Phase::open;

  net::Stream stream_;
  net::Task task_;
  net::Timer timer_;
  Time alarm_ = never;

  Buffer input_;
  resp::RequestScanner scanner_;
  std::unique_ptr<resp::RestScanner> rest_;  // of a request whose head has run
  memory::Claim ticket_;                     // for the next read, while memory is tight
  std::size_t admitted_ = 0;                 // bytes that the ticket is for
  memory::Claim claim_;                      // for the current command
  memory::Claim loan_;                       // see borrow_if_stuck()
  Time claimed_ = never;                     // when the claim for its bytes was granted
  bool needs_whole_ = false;                 // the current command cannot stream through
  std::size_t taken_ = 0;
  Attachments attempt_;
  Step last_step_ = Step::done;
  bool blocks_ = false;
  bool starved_ = true;  // the input holds no whole command
  bool output_ended_ = false;
  bool must_spill_ = false;
  bool has_spoken_ = false;
  bool is_socket_full_ = false;  // it is looked at only while memory is tight
  std::size_t unchecked_ = 0;    // bytes written since the socket was last known to have room
  Time left_ = never;
  Time barrier_since_ = never;
  Time written_ = long_ago;
  Time unread_since_ = never;  // there has been output, and the client has taken none of it
  Time now_;
  Time arrival_;
  Time progressed_;  // bytes last moved, or the client last had no need of that

  ReplyQueue replies_;
  std::size_t expected_reply_size_;
  std::size_t recent_reply_size_ = memory::large;
  Sequence sequence_;
  Diversion* diversion_ = nullptr;
  ReplyQueue::Ticket pushes_follow_ = UINT64_MAX;
  std::vector<std::unique_ptr<Work>> work_;
  std::unique_ptr<HeldConnections> connections_;
};

}  // namespace nearside::core
