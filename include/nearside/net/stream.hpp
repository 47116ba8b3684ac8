// A connected, non-blocking socket on the loop, with or without TLS.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "nearside/net/loop.hpp"
#include "nearside/net/socket.hpp"
#include "nearside/net/tls.hpp"

namespace nearside::net {

class Stream {
 public:
  static constexpr std::size_t largest_read = 256 << 10;  // one peer's share of a loop pass

  struct Transfer {
    std::size_t bytes = 0;
    bool ended = false;  // after these bytes, nothing more can move this way; cause() says why
  };

  Stream(Loop& loop, std::function<void()> readable, std::function<void()> writable)
      : loop_(loop), reader_(std::move(readable)), writer_(std::move(writable)) {}

  void open(Descriptor socket, std::unique_ptr<TlsSession> tls);
  void close();
  bool is_open() const { return static_cast<bool>(socket_); }
  int descriptor() const { return socket_.get(); }

  void want_read(bool wanted);
  Transfer read(Buffer& into, std::size_t most = largest_read);  // one system call

  // Consumes what it could send. While something is left, `writable` is called when it can go on.
  Transfer write(Buffer& from);
  std::size_t try_write(std::string_view bytes);  // gives how many went; none under TLS
  bool is_flushed() const { return !tls_ || tls_->wire().empty(); }
  void end_writing();
  bool was_reset() const;  // by a peer that had closed when it was written to

  bool ended_in_order() const { return error_ == 0 && !tls_failed(); }
  std::string cause() const;
  bool is_handshaking() const { return tls_ && !tls_->is_established(); }
  bool tls_failed() const { return tls_ && !tls_->error().empty(); }

 private:
  Transfer receive(Buffer& into, std::size_t most);
  Transfer transmit(Buffer& from);
  Transfer outcome(ssize_t result);

  Loop& loop_;
  Descriptor socket_;
  int error_ = 0;
  std::unique_ptr<TlsSession> tls_;
  Watcher reader_;
  Watcher writer_;
};

}  // namespace nearside::net
