// A pipelined connection to Redis. It connects when it is first used and again after a failure,
// writes once a loop pass, and gives replies to requests in order. It never sends anything twice.
#pragma once

#include <memory>
#include <optional>

#include "nearside/base/queue.hpp"
#include "nearside/connection/greeting.hpp"
#include "nearside/connection/node.hpp"
#include "nearside/connection/request.hpp"
#include "nearside/net/dialer.hpp"
#include "nearside/net/stream.hpp"
#include "nearside/net/turnstile.hpp"
#include "nearside/resp/pieces.hpp"
#include "nearside/resp/reply_scanner.hpp"

namespace nearside::upstream {

struct Opinion;

class Connection {
 public:
  class Observer {
   public:
    virtual void on_open() = 0;
    // Called before the waiting requests fail.
    virtual void on_close(const Failure& failure, const std::string& cause) = 0;
    // Sees every frame first. Returns true if it is a push, not a reply to the oldest request.
    virtual bool on_push(std::string_view frame) = 0;

    // Whether a frame that starts like this may be a push, and what is to take a large one.
    virtual bool may_be_push(std::string_view head) const { return head[0] == '>'; }
    virtual std::unique_ptr<Pieces> on_large_push(const LargeFrame& /*frame*/) { return nullptr; }

    // Asked before each read while memory is tight. It may call pause_reading().
    virtual void before_tight_read() {}

    // For a lane: called again and again while its oldest request is held up.
    virtual void on_stall() {}

    // Some connection to the node has been refused a write.
    virtual void on_read_only() {}
    // Earlier replies may have gone to the wrong requests. The connection is about to close.
    virtual void on_out_of_step() {}

   protected:
    ~Observer() = default;
  };

  Connection(Node& node, Login login);
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;
  ~Connection();

  void observe(Observer* observer) { observer_ = observer; }
  void connect();
  void set_login(Login login) { login_ = std::move(login); }  // for when it next connects
  void close(const std::string& cause);
  // If the connection or the process ends between these two, the kernel drops what Redis has not
  // received, and does not deliver it late.
  void note_perishable_sent();
  void note_perishable_answered();
  // While it is lent, only its borrower sends on it.
  void set_lent(bool is_lent, bool is_brief = false);
  // Its borrower's commands have changed these.
  void note_session(int database, resp::Protocol protocol) {
    login_.database = database;
    login_.protocol = protocol;
  }
  // Greets an open and idle connection again, as the same user. Requests wait for that, and go on
  // a new connection if this one turns out to be dead.
  void greet_again(int database, resp::Protocol protocol);
  void note_read_only() const {
    if (observer_ != nullptr && is_open()) observer_->on_read_only();
  }
  bool is_lent() const { return is_lent_; }

  // Call it every second for a connection that may stand idle. It keeps something in between from
  // forgetting the connection, and finds out if it has.
  void keep_alive(Time now);
  // Whether it has been silent for long enough to have been forgotten.
  bool has_been_silent(Time now) const { return now - last_input_ >= suspicious_silence; }
  // If so, it sends a PING unless something is under way. True until that is answered, unless the
  // connection carries a write already. A write that waits for this can still go on a new
  // connection.
  bool prove();
  bool has_been_idle_for(Duration span, Time now) const {
    return is_open() && is_idle() && now - progressed_ >= span;
  }
  // If the password in upstream.url is newer than the one that it logged in with, it sends AUTH.
  // `request` takes the reply.
  void renew_login(std::unique_ptr<Request> request = nullptr);
  bool has_old_login() const;

  // The caller appends the request's bytes to the result. No callback runs from inside this call.
  Buffer& send(std::unique_ptr<Request> request);

  void ping();
  // For AUTH, and HELLO with a login.
  void send_login(std::unique_ptr<Request> request, std::string_view command);
  Output& output() { return output_; }  // or to this, if they are large
  // For the newest request, while its client is still sending it.
  void send_more(std::string_view bytes, bool is_last);

  // From now on there are no requests: bytes are passed as they come, and read as pushes.
  Buffer& send_raw();
  void pause_reading(bool paused);

  // Tells Redis, after all that is queued, that nothing more will come. It then unblocks nobody
  // on our behalf, and closes the connection.
  void hang_up();

  // When the newest answered request was sent. Every push from before then has been seen.
  Time confirmed() const { return confirmed_; }
  // Redis has said LOADING, MASTERDOWN or BUSY. Until resume(), no reply confirms anything.
  bool is_refusing() const { return is_refusing_; }
  void resume() { is_refusing_ = false; }
  Time logged_in() const { return logged_in_; }
  // What confirmed() will be when all queued requests are answered.
  Time last_sent() const { return requests_.empty() ? confirmed_ : requests_.back()->sent; }

  bool is_open() const { return state_ == State::open; }
  bool is_closed() const { return state_ == State::closed; }
  bool is_accepted() const {
    return is_open() || (state_ == State::greeting && is_reused_);
  }  // by Redis
  bool is_idle() const { return requests_.empty(); }
  std::size_t unanswered() const { return requests_.size(); }
  bool is_congested() const;
  std::size_t expected_bytes() const { return expected_bytes_; }  // of all replies that are due
  const Request* oldest_of_a_client() const;
  // Tells the requests, and those who wait, that other connections are faster.
  void let_pass();
  Time last_input() const { return last_input_; }
  Time waiting_since() const;  // for a reply that is due, with no progress; `never` if it is not
  const Request* oldest_request() const { return is_idle() ? nullptr : requests_.front().get(); }

  // The task runs when replies have come, bytes have left, or the connection opens or closes.
  void wait_for_progress(net::Task& task) { waiting_.add(task); }
  void wake_waiting() { node_.loop().wake(waiting_); }
  // The same for one of many: they run in turn, while `has_room`. All must give the same test.
  void wait_for_room(net::Task& task, std::function<bool()> has_room);

  Time failed() const { return failed_; }
  // Of the latest try to connect, and of how that connection ended.
  bool was_told_to_wait() const {
    return !is_open() && is_transient(last_failure_.reply);
  }  // with BUSY or the like
  bool was_reached() const { return was_reached_; }
  bool has_timed_out() const { return has_timed_out_; }
  const Failure& last_failure() const { return last_failure_; }
  const std::string& last_cause() const { return last_cause_; }

  Node& node() const { return node_; }
  std::uint64_t id() const { return id_; }
  const Login& login() const { return login_; }
  const ServerFacts& facts() const { return facts_; }

 private:
  enum class State : std::uint8_t { closed, resting, dialing, greeting, open };

  static constexpr Duration suspicious_silence = std::chrono::milliseconds(900);

  // connection_opening.cpp
  void dial();
  void on_dialed(net::Socket socket, const std::string& cause);
  void greet();
  void on_greeting_reply(std::string_view frame);
  void reject(const Greeting::Rejection& rejection);
  void on_turned_away(const std::string& cause);
  bool switch_to_spare();
  void take_spare();
  void become_open();

  // connection_waiting.cpp
  Duration timeout() const;
  void start_timers();
  void on_timer();
  void on_stall_timer();
  bool seems_dead(Time since, Time now);
  bool may_be_forgotten() const;
  void give_up_as_forgotten();
  void become_overdue(Time since);

  // connection_large.cpp
  enum class Intake : std::uint8_t { whole, in_pieces, not_now };
  std::size_t readable_size(std::size_t most);
  std::size_t relay_size();
  void await_memory();
  void wake_all();
  void on_memory();
  void update_reading();
  std::optional<Intake> claim_whole(std::size_t size, memory::Purpose purpose);
  Intake take_large(const LargeFrame& frame);
  bool take_piece(Time now);

  // connection.cpp
  Buffer& enqueue(std::unique_ptr<Request> request);
  void flush();
  void on_readable();
  void on_frame(std::string_view frame);
  void on_frame_with_pushes(std::string_view frame);
  bool on_error(std::string_view frame, const Request& request);
  bool is_in_step();

  void read_frames(Time now);
  bool take_frame(Time now, bool& has_reported);
  void report_reply(Time now);
  void drop_socket();
  void break_down(const std::string& cause, bool timed_out);
  void fail(const Failure& failure, const std::string& cause);

  Node& node_;
  std::uint64_t id_;
  Login login_;
  Observer* observer_ = nullptr;
  State state_ = State::closed;
  std::unique_ptr<Greeting> greeting_;
  ServerFacts facts_;

  Queue<std::unique_ptr<Request>> requests_;
  std::unique_ptr<Request> answered_;  // it awaits its announcements
  Buffer greeting_output_;
  Output output_;
  Buffer input_;
  resp::ReplyScanner scanner_;
  std::unique_ptr<Pieces> pieces_;  // takes the frame under way
  resp::PieceScanner piece_scanner_;
  bool are_pieces_a_push_ = false;
  memory::Claim claim_;  // for the frame under way, or for one read while memory is tight
  bool is_paused_ = false;
  bool awaits_memory_ = false;
  bool is_unfinished_ = false;  // the newest request
  std::size_t last_read_ = 0;
  std::uint64_t written_ = 0;
  std::size_t pushes_ = 0;  // in the latest read
  std::size_t expected_bytes_ = 0;
  bool is_lent_ = false;
  bool is_refusing_ = false;
  bool was_reached_ = false;
  bool has_timed_out_ = false;
  std::uint32_t perishable_ = 0;
  bool wants_spare_ = false;
  bool is_reused_ = false;  // its socket had been greeted before
  bool raw_ = false;
  bool hanging_up_ = false;

  Time confirmed_ = long_ago;
  Time progressed_ = long_ago;
  Time first_turned_away_ = never;  // in this try to connect
  Time logged_in_ = never;
  Time last_input_ = long_ago;
  std::int64_t last_owner_ = 0;
  Time owner_changed_ = long_ago;
  Time overdue_since_ = never;  // the wait that the requests have been told of
  std::shared_ptr<const Opinion> opinion_;
  Time opinion_since_ = never;  // the wait that it is about
  Time failed_ = long_ago;
  Failure last_failure_;
  std::string last_cause_;

  net::Stream stream_;
  net::Dialer dialer_;
  net::Task flush_;
  net::Task memory_task_{[this] { on_memory(); }};
  net::Timer timer_;
  net::Timer stall_timer_;
  net::WaitList waiting_;
  struct Room;
  std::shared_ptr<Room> room_;  // null until somebody has waited for it
};

}  // namespace nearside::upstream
