// A blocking byte stream: over a real socket, or in the simulated world if there is one.
#pragma once

#include <sys/socket.h>

#include <memory>
#include <string>

#include "nearside/net/system_sockets.hpp"

namespace nearside::sim {
class Line;
}

namespace nearside::test {

class Wire {
 public:
  static std::unique_ptr<Wire> to(const config::Address& address);  // null if it is refused
  static std::unique_ptr<Wire> over(net::Descriptor socket);
  static std::unique_ptr<Wire> over(std::unique_ptr<sim::Line> line);

  virtual ~Wire() = default;

  virtual bool write(std::string_view bytes) = 0;
  virtual bool read(
      std::string& into) = 0;  // it appends; false at the end; throws after 30 seconds
  virtual bool has_input() = 0;
  virtual void half_close() = 0;
};

config::Address loopback(int port);

// These are always real.
net::Descriptor dial(const config::Address& address);  // none if it is refused
net::Descriptor bind_to_loopback(int type);            // SOCK_STREAM or SOCK_DGRAM, on a free port
net::Descriptor listen_on_loopback();

}  // namespace nearside::test
