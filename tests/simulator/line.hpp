// A blocking socket in the simulated world, for clients and scripted servers.
#pragma once

#include <deque>

#include "simulator/network.hpp"

namespace nearside::sim {

class Line {
 public:
  // Null if it is refused, or gets no answer for a second.
  static std::unique_ptr<Line> dial(const std::string& host, const config::Address& address);

  Line(std::shared_ptr<Host> host, Socket socket);
  Line(const Line&) = delete;
  Line& operator=(const Line&) = delete;
  ~Line() { socket_->close(); }

  bool write(std::string_view bytes, Time deadline);  // false after an error or the deadline

  enum class Read : std::uint8_t { some, ended, timed_out };
  Read read(std::string& into, Time deadline, std::size_t most = SIZE_MAX);  // it appends

  Link::End& socket() const { return *socket_; }

 private:
  std::shared_ptr<Host> host_;
  Socket socket_;
  Bell changed_;
};

// Listens on a free port.
class Door {
 public:
  explicit Door(const std::string& host);
  Door(const Door&) = delete;
  Door& operator=(const Door&) = delete;
  ~Door();

  const config::Address& address() const { return address_; }
  bool is_called() const { return !callers_.empty(); }
  std::unique_ptr<Line> accept(Time deadline = never);  // null after the deadline

 private:
  std::shared_ptr<Host> host_;
  config::Address address_;
  std::deque<std::unique_ptr<Line>> callers_;
  Bell called_;
};

}  // namespace nearside::sim
