#include <netinet/tcp.h>
#include <poll.h>

#include <utility>  // Boost 1.74 needs it before any of Asio

#include <boost/asio/post.hpp>
#include <linux/sock_diag.h>

#include "nearside/net/asio.hpp"
#include "nearside/net/system_sockets.hpp"

namespace nearside::net {
namespace {

constexpr std::size_t smallest_read = 16 << 10;

// See AsioChannel::await_input().
constexpr std::size_t block_size = 12 << 10;
constexpr std::size_t most_blocks = 512;
constexpr Duration busy_gap = std::chrono::milliseconds(20);
constexpr Duration quiet_gap = std::chrono::milliseconds(200);

int number_of(const ErrorCode& error) {
  if (!error) return 0;
  if (error == asio::error::eof) return Channel::end_of_input;
  return error.value() == EAGAIN || error.value() == EINTR ? 0 : error.value();
}

// Its operations under way share it, so it can outlive its Socket.
class AsioChannel final : public Channel {
 public:
  AsioChannel(Loop& its_loop, AsioSocket connected)
      : Channel(its_loop), socket_(std::move(connected)) {
    ErrorCode ignored;
    socket_.non_blocking(true, ignored);
  }

  Moved receive(Buffer& into, std::size_t most) override;

  Moved send(std::string_view bytes) override {
    ErrorCode error;
    const std::size_t sent = socket_.write_some(asio::buffer(bytes.data(), bytes.size()), error);
    return {sent, number_of(error)};
  }

  void end_writing() override {
    ErrorCode ignored;
    socket_.shutdown(AsioSocket::shutdown_send, ignored);
  }

  void close() override {
    ErrorCode ignored;
    socket_.close(ignored);
    quiet_.reset();
    give_block_back();
  }

  void abort_on_close(bool aborts) override {
    const linger how{aborts ? 1 : 0, 0};  // Asio would undo its own option in a destructor
    setsockopt(descriptor(), SOL_SOCKET, SO_LINGER, &how, sizeof(how));
  }

  std::size_t unread() override {
    ErrorCode ignored;
    return block_.size() + socket_.available(ignored);
  }

  void peek(Buffer& into, std::size_t most) override {
    const std::string_view in_block = block_.view().substr(0, most);
    into.append(in_block);
    most -= in_block.size();
    if (most == 0) return;
    ErrorCode ignored;
    into.commit(socket_.receive(asio::buffer(into.prepare(most).data(), most),
                                AsioSocket::message_peek, ignored));
  }

  // The kernel counts whole packets, so a few unread bytes can fill a socket. Only of a TCP socket
  // does it tell how full that is.
  bool may_hold_peer_up() override {
    const std::size_t bytes = unread();
    if (bytes == 0 || bytes >= smallest_read) return bytes > 0;
    std::array<std::uint32_t, SK_MEMINFO_VARS> info{};
    socklen_t size = sizeof(info);
    getsockopt(descriptor(), SOL_SOCKET, SO_MEMINFO, info.data(), &size);
    const std::size_t taken = info[SK_MEMINFO_RMEM_ALLOC];
    return taken > 0 ? taken >= 2 * smallest_read : bytes >= 2 << 10;
  }

  bool has_hung_up() override { return is_ready_for(POLLRDHUP); }
  // Linux calls a socket writable only while at least a third of its buffer is free.
  bool has_room() override { return is_ready_for(POLLOUT); }
  bool was_reset() override { return is_ready_for(0); }

  // The kernel doubles what it is given.
  void limit_kernel_buffers(int bytes) override {
    ErrorCode ignored;
    socket_.set_option(AsioSocket::receive_buffer_size(bytes / 2), ignored);
    socket_.set_option(AsioSocket::send_buffer_size(bytes / 2), ignored);
  }

  bool is_retransmitting() override {
    tcp_info info{};
    socklen_t size = sizeof(info);
    return getsockopt(descriptor(), IPPROTO_TCP, TCP_INFO, &info, &size) == 0 &&
           info.tcpi_unacked > 0 && info.tcpi_retransmits > 1;
  }

  int descriptor() override { return socket_.native_handle(); }
  config::Address local_address() override { return net::local_address(descriptor()); }
  config::Address peer_address() override { return net::peer_address(descriptor()); }

 private:
  AsioRuntime& runtime() const { return static_cast<AsioRuntime&>(loop().runtime()); }
  boost::intrusive_ptr<AsioChannel> shared() { return this; }

  void await_input() override;
  void on_read() { on_input(!has_block_ || !block_.empty() || end_ != 0); }
  void take_block();

  void give_block_back() {
    if (std::exchange(has_block_, false)) --runtime().reads_with_block;
    block_.clear();
  }

  void await_room() override {
    socket_.async_wait(AsioSocket::wait_write,
                       runtime().pooled([self = shared()](const ErrorCode&) { self->on_room(); }));
  }

  // A socket that has been reset is ready for anything.
  bool is_ready_for(short events) {
    pollfd state{descriptor(), events, 0};
    return poll(&state, 1, 0) == 1;
  }

  AsioSocket socket_;
  bool has_block_ = false;
  int end_ = 0;  // the error that a read into the block has met
  Time last_read_ = long_ago;
  Buffer block_;
  std::unique_ptr<Timer> quiet_;
};

// Asio reads most cheaply into a buffer that it is given beforehand. An idle connection must not
// hold one. So only a busy connection keeps a block for that, and any other just waits until it can
// be read. A reader that is short of memory gets no block.
void AsioChannel::await_input() {
  if (!block_.empty() || end_ != 0) {
    asio::post(socket_.get_executor(), runtime().pooled([self = shared()] { self->on_read(); }));
    return;
  }
  if (has_block_ && recent_time() - last_read_ >= quiet_gap) give_block_back();
  if (!has_block_) {
    socket_.async_wait(AsioSocket::wait_read,
                       runtime().pooled([self = shared()](const ErrorCode&) { self->on_read(); }));
    return;
  }
  if (!quiet_->running()) quiet_->start(quiet_gap);
  socket_.async_read_some(
      asio::buffer(block_.prepare(block_size).data(), block_size),
      runtime().pooled([self = shared()](const ErrorCode& error, std::size_t bytes) {
        if (!self->socket_.is_open()) return;
        self->block_.commit(bytes);
        if (error != asio::error::operation_aborted) self->end_ = number_of(error);
        self->on_read();
      }));
}

void AsioChannel::take_block() {
  has_block_ = true;
  ++runtime().reads_with_block;
  if (quiet_) return;
  quiet_ = std::make_unique<Timer>(loop(), [this] {
    ErrorCode ignored;
    if (read_clock() - last_read_ < quiet_gap) {
      quiet_->start(quiet_gap);
    } else {
      socket_.cancel(ignored);  // the read starts again, without the block
    }
  });
}

Channel::Moved AsioChannel::receive(Buffer& into, std::size_t most) {
  if (end_ != 0) return {0, end_};
  const std::size_t in_block = std::min(block_.size(), most);
  const Time previous = std::exchange(last_read_, recent_time());
  if (in_block > 0) {
    into.append(block_.view().substr(0, in_block));
    if (most == largest_read) {
      block_.rewind();
      if (in_block < block_size) return {in_block};
    } else {
      block_.consume(in_block);
      if (block_.empty()) give_block_back();
      if (in_block == most) return {in_block};
    }
  }
  const std::span<char> room =
      into.prepare(std::min(most, into.size() == in_block ? 4 * smallest_read : smallest_read));
  ErrorCode error;
  const std::size_t bytes =
      socket_.read_some(asio::buffer(room.data(), std::min(room.size(), most - in_block)), error);
  into.commit(bytes);
  if (into.empty()) into.clear();
  if (!has_block_ && last_read_ - previous < busy_gap && most == largest_read &&
      runtime().reads_with_block < most_blocks)
    take_block();
  return {in_block + bytes, number_of(error)};
}

}  // namespace

Socket AsioRuntime::wrap(AsioSocket connected) {
  return Socket(std::make_unique<AsioChannel>(loop(), std::move(connected)));
}

}  // namespace nearside::net
