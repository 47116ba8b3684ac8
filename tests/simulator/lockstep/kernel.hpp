// The sockets and the clock of a server in lockstep. It runs inside that server.
#pragma once

#include <sys/epoll.h>

#include <array>
#include <deque>
#include <map>
#include <memory>

#include "simulator/lockstep/notes.hpp"

namespace nearside::sim::lockstep {

struct Socket {
  // Which of POLLIN, POLLOUT, POLLERR and POLLHUP hold. Those of epoll have the same values.
  std::uint32_t state() const;

  std::int32_t id = 0;
  std::uint16_t port = 0;
  std::uint16_t peer_port = 0;
  bool is_listening = false;
  std::deque<std::int32_t> callers;
  std::string input;
  std::size_t taken = 0;  // of that
  std::int64_t room = 0;
  bool has_hung_up = false;
  int error = 0;
  epoll_event interest{};
};

class Kernel {
 public:
  static constexpr std::int64_t never = INT64_MAX;

  explicit Kernel(std::int64_t now) : now_(now), told_(now) {}

  Socket* find(int fd) const {
    return fd >= 0 && fd < std::ssize(by_fd_) ? by_fd_[static_cast<std::size_t>(fd)] : nullptr;
  }
  int open();
  int accept(Socket& listener);
  void close(int fd);
  void tell(const Note& note) { turn_.add(note); }
  static ssize_t read(Socket& socket, char* into, std::size_t most);
  ssize_t write(Socket& socket, std::string_view bytes);
  int collect(epoll_event* events, int most) const;

  std::int64_t now() const { return now_; }
  std::int64_t read_clock();
  // These end the server's turn.
  void await_input(std::int64_t deadline) { take_turns({Note::await_input, 0, deadline}); }
  void sleep_until(std::int64_t deadline);
  void say_goodbye();

 private:
  int give_descriptor(Socket& socket);
  void take_turns(const Note& wait);
  void take(const Note& note, std::string_view data);

  std::int64_t now_;
  std::int64_t told_;  // the world's time, at the start of this turn
  std::int64_t pace_ = 0;
  Turn turn_;
  std::map<std::int32_t, Socket> sockets_;
  std::array<Socket*, 1 << 15> by_fd_{};  // the server's other threads look here too
  std::int32_t last_id_ = 0;
};

}  // namespace nearside::sim::lockstep
