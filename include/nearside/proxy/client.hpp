// One client's connection: reads commands, hands them to dispatch(), and writes replies.
//
// A command that cannot run yet stays in the input, and is tried again when the client is woken.
#pragma once

#include <memory>

#include "nearside/net/stream.hpp"
#include "nearside/proxy/links.hpp"
#include "nearside/proxy/sequel.hpp"
#include "nearside/proxy/sequence.hpp"
#include "nearside/proxy/session.hpp"
#include "nearside/resp/request_scanner.hpp"

namespace nearside::net {
template <typename Value>
struct Promise;
}

namespace nearside::proxy {

class Proxy;
class Retries;
class Split;

// What became of a command. One that waits must have changed nothing.
enum class Step : std::uint8_t {
  done,
  wait,              // for the client's earlier replies, or for whatever its task was left with
  wait_for_barrier,  // the same, while a lane catches up
  wait_for_pool,
};

// What the current command keeps between attempts.
struct Attempt {
  Step last = Step::done;
  bool blocks = false;                                 // and so its latency says nothing
  std::shared_ptr<net::Promise<std::string>> prelude;  // see Jobs::run_first()
  int disk_tries = 0;
  std::int64_t newest_queued = -1;  // the write-behind log's, when the command came
  Time held_since = never;          // behind that
  Time pool_deadline = never;
  Time turn = long_ago;  // under limits.upstream_rate
};

class Client {
 public:
  Client(Proxy& proxy, std::int64_t id, net::Socket socket, std::unique_ptr<net::TlsSession> tls);
  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;
  ~Client();

  Proxy& proxy() const { return proxy_; }
  std::int64_t id() const { return id_; }
  int socket() const { return stream_.descriptor(); }
  Time connected() const { return connected_; }
  const Session& session() const { return session_; }
  Session& session() { return session_; }
  void reset_session();
  bool is_admitted() const;  // as far as auth.password goes

  Sequence& sequence() { return sequence_; }
  const Sequence& sequence() const { return sequence_; }
  bool is_idle() const { return sequence_.is_idle(); }
  Links& links() { return links_; }
  const Links& links() const { return links_; }
  // It is in a transaction, or has a dedicated connection: watching, subscribed, blocked.
  bool holds_state() const { return session_.transaction || !links_.empty(); }
  Retries& retries();
  Attempt& attempt() { return attempt_; }

  // Read once for each batch of commands.
  Time now() const { return now_; }
  // No earlier than when the current command came in, or when an earlier one that it must see the
  // effects of was answered.
  Time arrival() const { return arrival_; }
  void renew_arrival() { arrival_ = read_clock(); }

  // Where to write the current command's reply, if it is known now. Otherwise, make a Reply.
  Buffer& out();
  void write_reply(std::string_view frame, resp::Shape shape);  // to there, in its own protocol
  void push(std::string_view frame);
  const ReplyQueue& replies() const { return replies_; }
  ReplyQueue::Ticket reserve_place() {
    return replies_.reserve(attempt_.blocks ? never : arrival_);
  }
  void fill_place(ReplyQueue::Ticket ticket, std::string_view bytes);

  // Called once a loop pass, before any later command, until it returns true.
  void start_slices(std::function<bool()> slice) {
    slice_ = std::make_unique<std::function<bool()>>(std::move(slice));
  }

  // The parts of a split command run before any later command. Their replies are diverted.
  void start_split(std::unique_ptr<Split> split);
  void divert(Part part) { part_ = std::move(part); }
  Part take_part() { return std::exchange(part_, {}); }

  // The current command's reply goes to the sequel, which runs before any later command.
  void set_sequel(std::unique_ptr<Sequel> sequel) { sequel_ = std::move(sequel); }

  // The input behind the current command. Taking some of it makes it part of that command.
  std::string_view lookahead() const { return input_.view().substr(taken_); }
  void take(std::size_t bytes) { taken_ += bytes; }
  bool has_more_commands() const { return !starved_; }

  net::Task& task() { return task_; }
  void wake();
  void wake_at(Time when);

  bool is_open() const { return phase_ == Phase::open; }
  bool is_closing() const { return phase_ > Phase::draining; }
  bool has_room() const;  // for one more reply
  bool is_backed_up() const;
  Time left() const { return left_; }  // when its input ended; `never` if it has not
  // A client that has left cannot be told from one that has half-closed and wants its replies,
  // except by writing to it. It counts as gone from this time on.
  Time gone_at() const;
  bool has_output() const { return replies_.has_ready() || !stream_.is_flushed(); }
  void close_after_replies();
  void close(std::string_view reason);  // at once

 private:
  enum class Phase : std::uint8_t { open, draining, closing, closed };

  void on_readable();
  void run() { run_at(read_clock()); }
  void run_at(Time now);
  void execute();
  bool finish_earlier_work();
  void run_sequel();
  std::size_t execute_plain_hits();
  bool execute_one();
  bool reject(std::string_view error);
  void write();
  bool wants_input() const;
  bool is_stalled() const;
  void watch_for_stall();
  void tear_down();

  Proxy& proxy_;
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
  std::size_t taken_ = 0;
  Attempt attempt_;
  bool starved_ = true;  // the input holds no whole command
  bool output_ended_ = false;
  bool has_spoken_ = false;
  Time left_ = never;
  std::uint32_t answered_here_ = 0;  // commands in this turn
  Time written_ = long_ago;
  Time now_;
  Time arrival_;
  Time progressed_;  // bytes last moved, or the client last had no need of that

  ReplyQueue replies_;
  std::size_t expected_reply_size_;
  Sequence sequence_;
  Part part_;
  std::unique_ptr<std::function<bool()>> slice_;
  std::unique_ptr<Split> split_;
  std::unique_ptr<Sequel> sequel_;
  std::unique_ptr<Retries> retries_;
  Links links_;
};

}  // namespace nearside::proxy
