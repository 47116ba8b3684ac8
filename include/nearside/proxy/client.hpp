// One client's connection: reads commands, hands them to dispatch(), and writes replies.
//
// A command that cannot run yet stays in the input, and is tried again when the client is woken.
#pragma once

#include <array>
#include <memory>

#include "nearside/net/stream.hpp"
#include "nearside/proxy/reply.hpp"
#include "nearside/proxy/session.hpp"
#include "nearside/resp/request_scanner.hpp"

namespace nearside::upstream {
class Lane;
}

namespace nearside::proxy {

class Link;
class Proxy;

// What became of a command. One that waits must have changed nothing.
enum class Step : std::uint8_t {
  done,
  wait,              // for the client's earlier replies, or for whatever its task was left with
  wait_for_barrier,  // the same, while a lane catches up
  wait_for_pool,
};

class Client {
 public:
  Client(Proxy& proxy, std::int64_t id, net::Descriptor socket);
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

  // Read once for each batch of commands.
  Time now() const { return now_; }
  // No earlier than when the current command came in, or when an earlier one was answered on a
  // connection other than the lane.
  Time arrival() const { return arrival_; }
  void renew_arrival() { arrival_ = read_clock(); }

  // Where to write the current command's reply, if it is known now.
  Buffer& out();
  void push(std::string_view frame);

  bool is_idle() const { return replies_.pending() == 0; }
  bool has_pending(Order order) const { return pending_[static_cast<std::size_t>(order)] > 0; }

  // Commands take effect in order, so a client changes connection only when it is idle.
  bool take_route(const void* connection) {
    if (is_idle()) route_ = connection;
    return route_ == connection;
  }
  upstream::Lane& lane() const;
  Link* link() const { return link_.get(); }
  Link* borrow_link();  // null if the pool is exhausted
  bool is_pinned() const;

  net::Task& task() { return task_; }
  void wake();
  bool was_waiting_for(Step step) const { return step_ == step; }
  bool pool_wait_is_over() const;

  // The input behind the current command. Taking some of it makes it part of that command.
  std::string_view lookahead() const { return input_.view().substr(taken_); }
  void take(std::size_t bytes) { taken_ += bytes; }

  bool is_open() const { return phase_ == Phase::open; }
  bool has_left() const { return input_ended_; }
  void close_after_replies();
  void close(std::string_view reason);  // at once

 private:
  friend class Reply;
  enum class Phase : std::uint8_t { open, draining, closing, closed };

  ReplyQueue::Ticket reserve(Order order);
  void fill(ReplyQueue::Ticket ticket, Order order, std::string_view bytes);

  void on_readable();
  void run();
  void execute();
  bool execute_one();
  void write();
  void tend_link();
  bool has_room() const;
  bool is_backed_up() const;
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

  Buffer input_;
  resp::RequestScanner scanner_;
  std::size_t taken_ = 0;
  Step step_ = Step::done;  // of the latest attempt at a command
  bool starved_ = true;     // the input holds no whole command
  bool input_ended_ = false;
  bool output_ended_ = false;
  bool has_spoken_ = false;
  Time now_;
  Time arrival_;
  Time progressed_;  // bytes last moved, or the client last had no need of that
  Time pool_deadline_ = never;

  ReplyQueue replies_;
  std::array<std::uint32_t, 4> pending_{};  // by Order
  std::size_t expected_reply_size_;
  const void* route_ = nullptr;
  std::unique_ptr<Link> link_;
};

}  // namespace nearside::proxy
