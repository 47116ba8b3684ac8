#include "nearside/net/stream.hpp"

#include <algorithm>
#include <cerrno>

namespace nearside::net {
namespace {

constexpr std::size_t smallest_read = 16 << 10;
constexpr std::size_t largest_read = 256 << 10;  // one peer's share of a loop pass

}  // namespace

void Stream::open(Descriptor socket) {
  socket_ = std::move(socket);
  error_ = 0;
  want_read(true);
}

void Stream::close() {
  reader_.stop();
  writer_.stop();
  socket_ = Descriptor();
}

void Stream::want_read(bool wanted) {
  if (wanted && is_open()) {
    reader_.start(loop_, socket_.get(), Watcher::For::reading);
  } else {
    reader_.stop();
  }
}

Stream::Transfer Stream::read(Buffer& into) {
  const std::span<char> room = into.prepare(into.empty() ? 4 * smallest_read : smallest_read);
  const ssize_t result = recv(socket_.get(), room.data(), std::min(room.size(), largest_read), 0);
  const Transfer transfer = outcome(result);
  into.commit(transfer.bytes);
  if (into.empty()) into.clear();
  return transfer;
}

Stream::Transfer Stream::write(Buffer& from) {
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

void Stream::end_writing() {
  shutdown(socket_.get(), SHUT_WR);
}

std::string Stream::cause() const {
  return error_ == 0 ? "connection closed" : describe_errno(error_);
}

Stream::Transfer Stream::outcome(ssize_t result) {
  if (result > 0) return {static_cast<std::size_t>(result), false};
  if (result < 0 && (errno == EAGAIN || errno == EINTR)) return {};
  if (result < 0) error_ = errno;
  return {0, true};
}

}  // namespace nearside::net
