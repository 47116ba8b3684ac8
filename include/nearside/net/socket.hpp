// A connected TCP or Unix socket.
#pragma once

#include <string>

#include <boost/smart_ptr/intrusive_ptr.hpp>
#include <boost/smart_ptr/intrusive_ref_counter.hpp>

#include "nearside/base/buffer.hpp"
#include "nearside/config/address.hpp"
#include "nearside/net/loop.hpp"

namespace nearside::net {

// What a runtime must do for one. No call blocks.
class Channel : public boost::intrusive_ref_counter<Channel, boost::thread_unsafe_counter> {
 public:
  static constexpr std::size_t largest_read = 256 << 10;  // one peer's share of a loop pass
  static constexpr int end_of_input = -1;

  struct Moved {
    std::size_t bytes = 0;
    int error = 0;  // an errno other than EAGAIN, or end_of_input
  };
  // For its stream.
  struct Callbacks {
    Callback readable;
    Callback writable;
  };

  explicit Channel(Loop& loop) : loop_(loop) {}
  Channel(const Channel&) = delete;
  Channel& operator=(const Channel&) = delete;
  virtual ~Channel() = default;

  void set_callbacks(const Callbacks* callbacks) {
    callbacks_ = callbacks;
    wants_read_ = wants_write_ = false;
  }
  void want_read(bool wanted) {
    wants_read_ = wanted;
    if (wanted && !std::exchange(is_awaiting_input_, true)) await_input();
  }
  void want_write(bool wanted) {
    wants_write_ = wanted;
    if (wanted && !std::exchange(is_awaiting_room_, true)) await_room();
  }

  // A reader that asks for less than largest_read is short of memory.
  virtual Moved receive(Buffer& into, std::size_t most) = 0;
  virtual Moved send(std::string_view bytes) = 0;
  virtual void end_writing() = 0;
  virtual void close() = 0;
  // Whether closing it, or the end of the process, drops what the peer has not acknowledged. If
  // not, the kernel goes on sending that for minutes.
  virtual void abort_on_close(bool aborts) = 0;

  // What waits in the kernel takes none of the process's memory. These look at it, and leave it.
  virtual std::size_t unread() = 0;
  virtual void peek(Buffer& into, std::size_t most) = 0;
  virtual bool may_hold_peer_up() = 0;  // so much is unread that its writes may block
  virtual bool has_hung_up() = 0;       // nothing will come behind what is unread

  virtual bool has_room() = 0;  // the kernel would take some tens of KiB now
  // Keeps each of the kernel's two buffers from growing past about this size.
  virtual void limit_kernel_buffers(int bytes) = 0;
  virtual bool was_reset() = 0;          // by a peer that had closed when it was written to
  virtual bool is_retransmitting() = 0;  // the peer's kernel has not acknowledged what was sent

  virtual int descriptor() = 0;
  virtual config::Address local_address() = 0;
  virtual config::Address peer_address() = 0;

 protected:
  // Each of these two leads to one call of the function below it, from the loop. That may come
  // after close(), so the runtime must keep the channel alive until then.
  virtual void await_input() = 0;
  void on_input(bool may_have_some) {
    if (wants_read_ && may_have_some) loop_.handle_event(callbacks_->readable);
    is_awaiting_input_ = wants_read_;
    if (wants_read_) await_input();
  }
  virtual void await_room() = 0;
  void on_room() {
    is_awaiting_room_ = false;
    if (std::exchange(wants_write_, false)) loop_.handle_event(callbacks_->writable);
  }

  Loop& loop() const { return loop_; }

 private:
  bool wants_read_ = false;
  bool wants_write_ = false;
  bool is_awaiting_input_ = false;
  bool is_awaiting_room_ = false;
  Loop& loop_;
  const Callbacks* callbacks_ = nullptr;
};

// Owns a channel, on its way from a listener or a dialer to whoever will use it.
class Socket {
 public:
  Socket() = default;
  explicit Socket(std::unique_ptr<Channel> channel) : channel_(channel.release()) {}
  Socket(Socket&&) noexcept = default;
  Socket& operator=(Socket&& other) noexcept {
    close();
    channel_ = std::move(other.channel_);
    return *this;
  }
  ~Socket() { close(); }

  explicit operator bool() const { return channel_ != nullptr; }
  Channel* operator->() const { return channel_.get(); }

  void close() {
    if (!channel_) return;
    channel_->set_callbacks(nullptr);
    std::exchange(channel_, nullptr)->close();
  }

  // Sends a last word to a connection that will not be served, and closes it.
  void refuse(std::string_view words) {
    if (channel_) channel_->send(words);
    close();
  }

 private:
  boost::intrusive_ptr<Channel> channel_;
};

std::string describe_errno(int number);

}  // namespace nearside::net
