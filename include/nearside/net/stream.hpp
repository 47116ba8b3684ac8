// Reads and writes a socket without blocking, with or without TLS.
#pragma once

#include "nearside/base/output.hpp"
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

  // `readable` is called in every pass in which there may be input, while reading is wanted. No
  // callback runs after close(), or after the stream is destroyed.
  Stream(Callback readable, Callback writable)
      : readable_(std::move(readable)), writable_(std::move(writable)) {}
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;

  void open(Socket socket, std::unique_ptr<TlsSession> tls);
  void take_over(Stream& other);  // its socket and its TLS session
  void close();
  bool is_open() const { return static_cast<bool>(socket_); }
  int descriptor() const { return socket_.descriptor(); }

  void want_read(bool wanted);
  Transfer read(Buffer& into, std::size_t most = largest_read);

  // What waits in the kernel takes none of the process's memory. These look at it, and leave it.
  std::size_t unread() const;
  void peek(Buffer& into, std::size_t most) const;  // not with TLS
  bool may_hold_peer_up() const;                    // so much is unread that its writes may block
  bool has_hung_up() const;                         // nothing will come behind what is unread

  // Consumes what it could send. While something is left, `writable` is called when it can go on.
  Transfer write(Buffer& from);
  Transfer write(Output& from);
  // Whether the kernel would take some tens of KiB now. If not, `writable` is called when it would.
  bool await_room();
  // Keeps each of the kernel's two buffers from growing past about this size.
  void limit_kernel_buffers(int bytes) const;
  bool is_flushed() const { return !tls_ || tls_->wire().empty(); }
  void end_writing();

  bool was_reset() const;          // by a peer that had closed when it was written to
  bool is_retransmitting() const;  // the peer's kernel has not acknowledged what was sent
  std::string cause() const;
  const TlsSession* tls() const { return tls_.get(); }
  bool is_handshaking() const { return tls_ && !tls_->is_established(); }
  bool tls_failed() const { return tls_ && !tls_->error().empty(); }

 private:
  void start_reading();
  static void on_read(Socket::State& state);
  void want_write(bool wanted);
  Transfer receive(Buffer& into, std::size_t most);
  Transfer write_some(std::string_view bytes);
  Transfer transmit(Buffer& from);
  Transfer send(std::string_view bytes);
  Transfer outcome(std::size_t bytes, int error);

  Callback readable_;
  Callback writable_;
  Socket socket_;
  std::unique_ptr<TlsSession> tls_;
  int error_ = 0;
  bool wants_read_ = false;
  bool wants_write_ = false;
};

}  // namespace nearside::net
