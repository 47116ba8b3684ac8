#include "nearside/net/stream.hpp"

#include <netinet/tcp.h>
#include <poll.h>

#include <boost/asio/post.hpp>
#include <linux/sock_diag.h>

#include "nearside/net/asio.hpp"

namespace nearside::net {
namespace {

constexpr std::size_t smallest_read = 16 << 10;
constexpr std::size_t largest_encryption = 16 << 10;
constexpr std::size_t largest_write = 512 << 10;  // one peer's share of a loop pass

// See Stream::start_reading().
constexpr std::size_t block_size = 12 << 10;
constexpr std::size_t most_blocks = 512;
constexpr Duration busy_gap = std::chrono::milliseconds(20);
constexpr Duration quiet_gap = std::chrono::milliseconds(200);

constexpr int end_of_input = -1;

int number_of(const ErrorCode& error) {
  return error == asio::error::eof ? end_of_input : error.value();
}

// A socket that has been reset is ready for anything.
bool is_ready_for(int socket, short events) {
  pollfd state{socket, events, 0};
  return poll(&state, 1, 0) == 1;
}

}  // namespace

Socket::State::State(Loop& its_loop, AsioSocket connected)
    : loop(its_loop), socket(std::move(connected)) {
  ErrorCode ignored;
  socket.non_blocking(true, ignored);
}

void Socket::State::take_block() {
  has_block = true;
  ++loop.asio().reads_with_block;
  if (quiet) return;
  quiet = std::make_unique<Timer>(loop, [this] {
    ErrorCode ignored;
    if (read_clock() - last_read < quiet_gap) {
      quiet->start(quiet_gap);
    } else {
      socket.cancel(ignored);  // the read starts again, without the block
    }
  });
}

void Socket::State::give_block_back() {
  if (std::exchange(has_block, false)) --loop.asio().reads_with_block;
  block.clear();
}

void Stream::open(Socket socket, std::unique_ptr<TlsSession> tls) {
  socket_ = std::move(socket);
  socket_.state()->stream = this;
  tls_ = std::move(tls);
  error_ = 0;
  want_read(true);
  if (tls_) transmit(tls_->wire());
}

void Stream::take_over(Stream& other) {
  other.wants_read_ = other.wants_write_ = false;
  open(std::move(other.socket_), std::move(other.tls_));
}

void Stream::close() {
  if (tls_) {
    tls_->say_goodbye();
    transmit(tls_->wire());
  }
  tls_.reset();
  socket_.close();
  wants_read_ = wants_write_ = false;
}

void Stream::want_read(bool wanted) {
  wants_read_ = wanted && is_open();
  if (wants_read_ && !socket_.state()->is_reading) start_reading();
}

// Asio reads most cheaply into a buffer that it is given beforehand. An idle connection must not
// hold one. So only a busy connection keeps a block for that, and any other just waits until it can
// be read. A reader that asks for less than largest_read is short of memory, and gets no block.
void Stream::start_reading() {
  const std::shared_ptr<Socket::State>& state = socket_.state();
  Loop::Asio& shared = state->loop.asio();
  state->is_reading = true;
  if (!state->block.empty() || state->end != 0) {
    asio::post(state->socket.get_executor(),
               shared.pooled([state, handle = on_read] { handle(*state); }));
    return;
  }
  if (state->has_block && recent_time() - state->last_read >= quiet_gap) state->give_block_back();
  if (!state->has_block) {
    state->socket.async_wait(AsioSocket::wait_read,
                             shared.pooled([state](const ErrorCode&) { on_read(*state); }));
    return;
  }
  if (!state->quiet->running()) state->quiet->start(quiet_gap);
  state->socket.async_read_some(asio::buffer(state->block.prepare(block_size).data(), block_size),
                                shared.pooled([state](const ErrorCode& error, std::size_t bytes) {
                                  if (state->stream == nullptr) return;
                                  state->block.commit(bytes);
                                  if (error != asio::error::operation_aborted)
                                    state->end = number_of(error);
                                  on_read(*state);
                                }));
}

void Stream::on_read(Socket::State& state) {
  const bool was_cancelled = state.has_block && state.block.empty() && state.end == 0;
  if (state.stream != nullptr && state.stream->wants_read_ && !was_cancelled)
    state.loop.handle_event(state.stream->readable_);
  state.is_reading = false;
  if (state.stream != nullptr && state.stream->wants_read_) state.stream->start_reading();
}

void Stream::want_write(bool wanted) {
  wants_write_ = wanted && is_open();
  const std::shared_ptr<Socket::State>& state = socket_.state();
  if (!wants_write_ || std::exchange(state->is_awaiting_room, true)) return;
  state->socket.async_wait(
      AsioSocket::wait_write, state->loop.asio().pooled([state](const ErrorCode&) {
        state->is_awaiting_room = false;
        if (state->stream != nullptr && std::exchange(state->stream->wants_write_, false))
          state->loop.handle_event(state->stream->writable_);
      }));
}

Stream::Transfer Stream::read(Buffer& into, std::size_t most) {
  most = std::min(most, largest_read);
  if (!tls_) return receive(into, most);
  Buffer received;
  bool ended = receive(received, most).ended;
  const bool was_established = tls_->is_established();
  const std::size_t before = into.size();
  bool goes_on = tls_->decrypt(received.view(), into);
  // OpenSSL keeps a buffer of 16 KiB for a part of a record, so a record is read to its end. That
  // takes two more reads if the first has ended inside its header.
  for (int i = 0; i < 2 && goes_on && !ended && tls_->missing() > 0; ++i) {
    received.clear();
    ended = receive(received, tls_->missing()).ended;
    goes_on = tls_->decrypt(received.view(), into);
  }
  if (!is_flushed()) transmit(tls_->wire());
  // What was written during the handshake can go now.
  if (!was_established && tls_->is_established()) want_write(true);
  return {into.size() - before, ended || !goes_on};
}

std::size_t Stream::unread() const {
  ErrorCode ignored;
  return socket_.state()->block.size() + socket_.state()->socket.available(ignored);
}

void Stream::peek(Buffer& into, std::size_t most) const {
  Socket::State& state = *socket_.state();
  const std::string_view in_block = state.block.view().substr(0, most);
  into.append(in_block);
  most -= in_block.size();
  if (most == 0) return;
  ErrorCode ignored;
  into.commit(state.socket.receive(asio::buffer(into.prepare(most).data(), most),
                                   AsioSocket::message_peek, ignored));
}

// The kernel counts whole packets, so a few unread bytes can fill a socket. Only of a TCP socket
// does it tell how full that is.
bool Stream::may_hold_peer_up() const {
  const std::size_t bytes = unread();
  if (bytes == 0 || bytes >= smallest_read) return bytes > 0;
  std::array<std::uint32_t, SK_MEMINFO_VARS> info{};
  socklen_t size = sizeof(info);
  getsockopt(descriptor(), SOL_SOCKET, SO_MEMINFO, info.data(), &size);
  const std::size_t taken = info[SK_MEMINFO_RMEM_ALLOC];
  return taken > 0 ? taken >= 2 * smallest_read : bytes >= 2 << 10;
}

bool Stream::has_hung_up() const {
  return is_ready_for(descriptor(), POLLRDHUP);
}

// Linux calls a socket writable only while at least a third of its buffer is free.
bool Stream::await_room() {
  if (is_ready_for(descriptor(), POLLOUT)) return true;
  want_write(true);
  return false;
}

Stream::Transfer Stream::write(Buffer& from) {
  const Transfer transfer = write_some(from.view());
  from.consume(transfer.bytes);
  want_write(!transfer.ended && (!is_flushed() || (!from.empty() && !is_handshaking())));
  return transfer;
}

Stream::Transfer Stream::write(Output& from) {
  Transfer all;
  for (bool has_room = true; has_room;) {
    const std::string_view bytes =
        from.front().substr(0, tls_ ? largest_encryption : largest_write);
    const Transfer transfer = write_some(bytes);
    from.consume(transfer.bytes);
    all = {all.bytes + transfer.bytes, transfer.ended};
    has_room =
        transfer.bytes == bytes.size() && !from.empty() && !all.ended && all.bytes < largest_write;
  }
  want_write(!all.ended && (!is_flushed() || (!from.empty() && !is_handshaking())));
  return all;
}

Stream::Transfer Stream::write_some(std::string_view bytes) {
  if (!tls_) return bytes.empty() ? Transfer() : send(bytes);
  Transfer transfer{0, transmit(tls_->wire()).ended};
  if (is_flushed() && tls_->is_established() && !bytes.empty()) {
    bytes = bytes.substr(0, largest_encryption);
    transfer = {bytes.size(), !tls_->encrypt(bytes) || transmit(tls_->wire()).ended};
  }
  transfer.ended = transfer.ended || tls_failed();
  if (transfer.ended) tls_->wire().clear();
  return transfer;
}

// The kernel doubles what it is given.
void Stream::limit_kernel_buffers(int bytes) const {
  ErrorCode ignored;
  socket_.state()->socket.set_option(AsioSocket::receive_buffer_size(bytes / 2), ignored);
  socket_.state()->socket.set_option(AsioSocket::send_buffer_size(bytes / 2), ignored);
}

void Stream::end_writing() {
  ErrorCode ignored;
  if (is_open()) socket_.state()->socket.shutdown(AsioSocket::shutdown_send, ignored);
}

bool Stream::was_reset() const {
  return is_ready_for(descriptor(), 0);
}

bool Stream::is_retransmitting() const {
  tcp_info info{};
  socklen_t size = sizeof(info);
  return getsockopt(descriptor(), IPPROTO_TCP, TCP_INFO, &info, &size) == 0 &&
         info.tcpi_unacked > 0 && info.tcpi_retransmits > 1;
}

std::string Stream::cause() const {
  if (tls_failed()) return tls_->error();
  const std::string cause = error_ == 0 ? "connection closed" : describe_errno(error_);
  return is_handshaking() ? "TLS handshake failed: " + cause : cause;
}

Stream::Transfer Stream::receive(Buffer& into, std::size_t most) {
  Socket::State& state = *socket_.state();
  if (state.end != 0) return outcome(0, state.end);
  const std::size_t in_block = std::min(state.block.size(), most);
  const Time previous = std::exchange(state.last_read, recent_time());
  if (in_block > 0) {
    into.append(state.block.view().substr(0, in_block));
    if (most == largest_read) {
      state.block.rewind();
      if (in_block < block_size) return {in_block};
    } else {
      state.block.consume(in_block);
      if (state.block.empty()) state.give_block_back();
      if (in_block == most) return {in_block};
    }
  }
  const std::span<char> room =
      into.prepare(std::min(most, into.size() == in_block ? 4 * smallest_read : smallest_read));
  ErrorCode error;
  const std::size_t bytes = state.socket.read_some(
      asio::buffer(room.data(), std::min(room.size(), most - in_block)), error);
  into.commit(bytes);
  if (into.empty()) into.clear();
  if (!state.has_block && state.last_read - previous < busy_gap && most == largest_read &&
      state.loop.asio().reads_with_block < most_blocks)
    state.take_block();
  return {in_block + bytes, outcome(bytes, number_of(error)).ended};
}

Stream::Transfer Stream::transmit(Buffer& from) {
  Transfer transfer;
  if (!from.empty()) {
    transfer = send(from.view());
    from.consume(transfer.bytes);
  }
  want_write(!from.empty() && !transfer.ended);
  return transfer;
}

Stream::Transfer Stream::send(std::string_view bytes) {
  if (!is_open()) return outcome(0, EBADF);
  ErrorCode error;
  const std::size_t sent =
      socket_.state()->socket.write_some(asio::buffer(bytes.data(), bytes.size()), error);
  return outcome(sent, number_of(error));
}

Stream::Transfer Stream::outcome(std::size_t bytes, int error) {
  if (error == 0 || error == EAGAIN || error == EINTR) return {bytes};
  if (error != end_of_input) error_ = error;
  return {0, true};
}

}  // namespace nearside::net
