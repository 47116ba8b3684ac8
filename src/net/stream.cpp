#include "nearside/net/stream.hpp"

#include <poll.h>

#include <algorithm>
#include <cerrno>

namespace nearside::net {
namespace {

constexpr std::size_t smallest_read = 16 << 10;
constexpr std::size_t largest_encryption = 64 << 10;

}  // namespace

void Stream::open(Descriptor socket, std::unique_ptr<TlsSession> tls) {
  socket_ = std::move(socket);
  tls_ = std::move(tls);
  error_ = 0;
  want_read(true);
  if (tls_) transmit(tls_->wire());
}

void Stream::close() {
  if (tls_) {
    tls_->say_goodbye();
    transmit(tls_->wire());
  }
  reader_.stop();
  writer_.stop();
  tls_.reset();
  socket_ = Descriptor();
}

void Stream::want_read(bool wanted) {
  if (wanted && is_open()) {
    reader_.start(loop_, socket_.get(), Watcher::For::reading);
  } else {
    reader_.stop();
  }
}

Stream::Transfer Stream::read(Buffer& into, std::size_t most) {
  if (!tls_) return receive(into, most);
  Buffer received;
  const bool ended = receive(received, most).ended;
  const bool was_established = tls_->is_established();
  const std::size_t before = into.size();
  const bool goes_on = tls_->decrypt(received.view(), into);
  if (into.empty()) into.clear();
  if (!is_flushed()) transmit(tls_->wire());
  // What was written during the handshake can go now.
  if (!was_established && tls_->is_established())
    writer_.start(loop_, socket_.get(), Watcher::For::writing);
  return {into.size() - before, ended || !goes_on};
}

Stream::Transfer Stream::write(Buffer& from) {
  if (!tls_) return transmit(from);
  Transfer transfer;
  if (is_flushed() && tls_->is_established() && !from.empty()) {
    const std::string_view part = from.view().substr(0, largest_encryption);
    transfer = {part.size(), !tls_->encrypt(part)};
    from.consume(part.size());
  }
  transfer.ended = transmit(tls_->wire()).ended || transfer.ended || tls_failed();
  if (transfer.ended) {
    tls_->wire().clear();
    writer_.stop();
  } else if (!from.empty() && tls_->is_established()) {
    writer_.start(loop_, socket_.get(), Watcher::For::writing);
  }
  return transfer;
}

std::size_t Stream::try_write(std::string_view bytes) {
  return tls_ ? 0 : outcome(send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL)).bytes;
}

void Stream::end_writing() {
  shutdown(socket_.get(), SHUT_WR);
}

bool Stream::was_reset() const {
  pollfd state{socket_.get(), 0, 0};
  return poll(&state, 1, 0) == 1;
}

std::string Stream::cause() const {
  if (tls_failed()) return tls_->error();
  const std::string cause = error_ == 0 ? "connection closed" : describe_errno(error_);
  return is_handshaking() ? "TLS handshake failed: " + cause : cause;
}

Stream::Transfer Stream::receive(Buffer& into, std::size_t most) {
  const std::span<char> room = into.prepare(into.empty() ? 4 * smallest_read : smallest_read);
  const Transfer transfer =
      outcome(recv(socket_.get(), room.data(), std::min(room.size(), most), 0));
  into.commit(transfer.bytes);
  if (into.empty()) into.clear();
  return transfer;
}

Stream::Transfer Stream::transmit(Buffer& from) {
  Transfer transfer;
  if (!from.empty()) {
    transfer = outcome(send(socket_.get(), from.view().data(), from.size(), MSG_NOSIGNAL));
    from.consume(transfer.bytes);
  }
  if (from.empty() || transfer.ended) {
    writer_.stop();
  } else {
    writer_.start(loop_, socket_.get(), Watcher::For::writing);
  }
  return transfer;
}

Stream::Transfer Stream::outcome(ssize_t result) {
  if (result > 0) return {static_cast<std::size_t>(result), false};
  if (result < 0 && (errno == EAGAIN || errno == EINTR)) return {};
  if (result < 0) error_ = errno;
  return {0, true};
}

}  // namespace nearside::net
