// Reads and writes a socket without blocking, with or without TLS.
#pragma once

#include "nearside/base/output.hpp"
#include "nearside/net/socket.hpp"
#include "nearside/net/tls.hpp"

namespace nearside::net {

class Stream {
 public:
  static constexpr std::size_t largest_read = Channel::largest_read;

  struct Transfer {
    std::size_t bytes = 0;
    bool ended = false;  // after these bytes, nothing more can move this way; cause() says why
  };

  // `readable` is called in every pass in which there may be input, while reading is wanted. No
  // callback runs after close(), or after the stream is destroyed.
  Stream(Callback readable, Callback writable)
      : callbacks_{std::move(readable), std::move(writable)} {}
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;

  void open(Socket socket, std::unique_ptr<TlsSession> tls);
  void take_over(Stream& other);  // its socket and its TLS session
  void close();
  void abort_on_close(bool aborts) const {
    if (is_open()) socket_->abort_on_close(aborts);
  }
  bool is_open() const { return static_cast<bool>(socket_); }
  int descriptor() const { return is_open() ? socket_->descriptor() : -1; }
  config::Address local_address() const {
    return is_open() ? socket_->local_address() : config::Address();
  }
  config::Address peer_address() const {
    return is_open() ? socket_->peer_address() : config::Address();
  }

  void want_read(bool wanted) {
    if (is_open()) socket_->want_read(wanted);
  }
  Transfer read(Buffer& into, std::size_t most = largest_read);

  // These are as for a Channel. peek() is of no use with TLS.
  std::size_t unread() const { return socket_->unread(); }
  void peek(Buffer& into, std::size_t most) const { socket_->peek(into, most); }
  bool may_hold_peer_up() const { return socket_->may_hold_peer_up(); }
  bool has_hung_up() const { return is_open() && socket_->has_hung_up(); }
  void limit_kernel_buffers(int bytes) const { socket_->limit_kernel_buffers(bytes); }
  bool was_reset() const { return is_open() && socket_->was_reset(); }
  bool is_retransmitting() const { return is_open() && socket_->is_retransmitting(); }

  // Consumes what it could send. While something is left, `writable` is called when it can go on.
  Transfer write(Buffer& from);
  Transfer write(Output& from);
  // Whether the kernel would take some tens of KiB now. If not, `writable` is called when it would.
  bool await_room();
  bool is_flushed() const { return !tls_ || tls_->wire().empty(); }
  void end_writing() {
    if (is_open()) socket_->end_writing();
  }

  bool has_failed() const { return error_ != 0 || tls_failed(); }  // rather than been closed
  std::string cause() const;
  const TlsSession* tls() const { return tls_.get(); }
  bool is_handshaking() const { return tls_ && !tls_->is_established(); }
  bool tls_failed() const { return tls_ && !tls_->error().empty(); }

 private:
  void want_write(bool wanted) {
    if (is_open()) socket_->want_write(wanted);
  }
  Transfer receive(Buffer& into, std::size_t most) { return outcome(socket_->receive(into, most)); }
  Transfer send(std::string_view bytes) {
    return outcome(is_open() ? socket_->send(bytes) : Channel::Moved{0, EBADF});
  }
  Transfer write_some(std::string_view bytes);
  Transfer transmit(Buffer& from);
  Transfer outcome(Channel::Moved moved);

  Channel::Callbacks callbacks_;
  Socket socket_;
  std::unique_ptr<TlsSession> tls_;
  int error_ = 0;
};

}  // namespace nearside::net
