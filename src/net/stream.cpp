#include "nearside/net/stream.hpp"

#include "nearside/base/text.hpp"

namespace nearside::net {
namespace {

constexpr std::size_t largest_encryption = 16 << 10;
constexpr std::size_t largest_write = 512 << 10;  // one peer's share of a loop pass

}  // namespace

void Stream::open(Socket socket, std::unique_ptr<TlsSession> tls) {
  socket_ = std::move(socket);
  socket_->set_callbacks(&callbacks_);
  tls_ = std::move(tls);
  error_ = 0;
  want_read(true);
  if (tls_) transmit(tls_->wire());
}

void Stream::take_over(Stream& other) {
  open(std::move(other.socket_), std::move(other.tls_));
}

void Stream::close() {
  if (tls_) {
    tls_->say_goodbye();
    transmit(tls_->wire());
  }
  tls_.reset();
  socket_.close();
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

bool Stream::await_room() {
  if (is_open() && socket_->has_room()) return true;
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

std::string Stream::cause() const {
  if (tls_failed()) return tls_->error();
  const std::string cause = error_ == 0 ? "connection closed" : describe_errno(error_);
  return is_handshaking() ? "TLS handshake failed: " + cause : cause;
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

Stream::Transfer Stream::outcome(Channel::Moved moved) {
  if (moved.error > 0) error_ = moved.error;
  return {moved.bytes, moved.error != 0};
}

std::string describe_errno(int number) {
  return to_lower(std::generic_category().message(number));
}

}  // namespace nearside::net
