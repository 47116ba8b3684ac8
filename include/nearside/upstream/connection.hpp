// A pipelined connection to Redis. It connects when it is first used and again after a failure,
// writes once a loop pass, and gives replies to requests in order. It never sends anything twice.
#pragma once

#include <deque>
#include <memory>
#include <optional>

#include "nearside/net/dialer.hpp"
#include "nearside/net/stream.hpp"
#include "nearside/resp/reply_scanner.hpp"
#include "nearside/upstream/greeting.hpp"
#include "nearside/upstream/node.hpp"
#include "nearside/upstream/request.hpp"

namespace nearside::upstream {

class Connection {
 public:
  class Observer {
   public:
    virtual void on_open() = 0;
    // Called before the waiting requests fail.
    virtual void on_close(const Failure& failure, const std::string& cause) = 0;
    // Sees every frame first. Returns true if it is a push, not a reply to the oldest request.
    virtual bool on_push(std::string_view frame) = 0;

   protected:
    ~Observer() = default;
  };

  Connection(Node& node, Login login);
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;
  ~Connection() { node_.detach(*this); }

  void observe(Observer* observer) { observer_ = observer; }
  void connect();
  void set_login(Login login) { login_ = std::move(login); }  // for when it next connects
  void close(const std::string& cause);

  // The caller appends the request's bytes to the result. No callback runs from inside this call.
  Buffer& send(std::unique_ptr<Request> request);

  // From now on there are no requests: bytes are passed as they come, and read as pushes.
  Buffer& send_raw();
  void pause_reading(bool paused) { stream_.want_read(!paused); }

  // Tells Redis, after all that is queued, that nothing more will come. It then unblocks nobody
  // on our behalf, and closes the connection.
  void hang_up();

  // When the newest answered request was sent. Every push from before then has been seen.
  Time confirmed() const { return confirmed_; }
  // What confirmed() will be when all queued requests are answered.
  Time last_sent() const { return requests_.empty() ? confirmed_ : requests_.back()->sent; }

  bool is_open() const { return state_ == State::open; }
  bool is_closed() const { return state_ == State::closed; }
  bool is_idle() const { return requests_.empty(); }
  bool is_congested() const;
  Time waiting_since() const;  // for a reply that is due, with no progress; `never` if it is not
  const Request* oldest_request() const { return is_idle() ? nullptr : requests_.front().get(); }

  // The task runs when replies have come, bytes have left, or the connection opens or closes.
  void wait_for_progress(net::Task& task) { waiting_.add(task); }

  Time failed() const { return failed_; }
  const Failure& last_failure() const { return last_failure_; }
  const std::string& last_cause() const { return last_cause_; }

  Node& node() const { return node_; }
  const Login& login() const { return login_; }
  const ServerFacts& facts() const { return facts_; }

 private:
  enum class State : std::uint8_t { closed, resting, dialing, greeting, open };

  void dial();
  void on_dialed(net::Socket socket, const std::string& cause);
  void become_open();
  void flush();
  void on_readable();
  void on_frame(std::string_view frame);
  void on_frame_with_pushes(std::string_view frame);
  void on_greeting_reply(std::string_view frame);
  void on_timer();
  void read_frames(Time now);
  void report_reply(Time now);
  void break_down(const std::string& cause, bool timed_out);
  void fail(const Failure& failure, const std::string& cause);

  Node& node_;
  Login login_;
  Observer* observer_ = nullptr;
  State state_ = State::closed;
  std::optional<Greeting> greeting_;
  ServerFacts facts_;

  std::deque<std::unique_ptr<Request>> requests_;
  Buffer greeting_output_;
  Buffer output_;
  Buffer input_;
  resp::ReplyScanner scanner_;
  std::uint64_t written_ = 0;
  std::size_t pushes_ = 0;  // in the latest read
  bool raw_ = false;
  bool hanging_up_ = false;

  Time confirmed_ = long_ago;
  Time progressed_ = long_ago;
  Time failed_ = long_ago;
  Failure last_failure_;
  std::string last_cause_;

  net::Stream stream_;
  net::Dialer dialer_;
  net::Task flush_;
  net::Timer timer_;
  net::WaitList waiting_;
};

}  // namespace nearside::upstream
