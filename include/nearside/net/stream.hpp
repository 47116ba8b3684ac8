// A connected, non-blocking socket on the loop. Each read or write is one system call.
#pragma once

#include <functional>
#include <string>

#include "nearside/base/buffer.hpp"
#include "nearside/net/loop.hpp"
#include "nearside/net/socket.hpp"

namespace nearside::net {

class Stream {
 public:
  struct Transfer {
    std::size_t bytes = 0;
    bool ended = false;  // nothing more can move in this direction; cause() says why
  };

  Stream(Loop& loop, std::function<void()> readable, std::function<void()> writable)
      : loop_(loop), reader_(std::move(readable)), writer_(std::move(writable)) {}

  void open(Descriptor socket);
  void close();
  bool is_open() const { return static_cast<bool>(socket_); }
  int descriptor() const { return socket_.get(); }

  void want_read(bool wanted);
  Transfer read(Buffer& into);

  // Consumes what it could send. While something is left, `writable` is called when it can go on.
  Transfer write(Buffer& from);
  void end_writing();

  std::string cause() const;

 private:
  Transfer outcome(ssize_t result);

  Loop& loop_;
  Descriptor socket_;
  Watcher reader_;
  Watcher writer_;
  int error_ = 0;
};

}  // namespace nearside::net
