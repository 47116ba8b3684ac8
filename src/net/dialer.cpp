#include "nearside/net/dialer.hpp"

#include <cerrno>

namespace nearside::net {

Dialer::Dialer(Loop& loop, Done done)
    : loop_(loop),
      done_(std::move(done)),
      resolved_([this] { on_resolved(); }),
      watcher_([this] { on_writable(); }),
      timer_(loop, [this] { on_timeout(); }) {}

void Dialer::start(Resolver& resolver, Duration timeout) {
  resolver_ = &resolver;
  timeout_ = timeout;
  timer_.start(timeout);
  resolver.refresh(resolved_);
}

void Dialer::cancel() {
  resolved_.unlink();
  watcher_.stop();
  timer_.cancel();
  socket_ = Descriptor();
}

void Dialer::on_resolved() {
  const Resolved& resolved = resolver_->result();
  untried_.assign(resolved.addresses.rbegin(), resolved.addresses.rend());
  try_next(resolved.error);
}

void Dialer::on_writable() {
  int error = 0;
  socklen_t size = sizeof(error);
  getsockopt(socket_.get(), SOL_SOCKET, SO_ERROR, &error, &size);
  if (error != 0) {
    try_next(describe_errno(error));
    return;
  }
  watcher_.stop();
  tune_tcp(socket_.get());
  finish(std::move(socket_), "");
}

void Dialer::on_timeout() {
  if (socket_) {
    try_next("connecting timed out");
  } else if (resolver_->result().addresses.empty()) {
    finish(Descriptor(), "resolving the host name timed out");
  } else {
    on_resolved();  // DNS is slow; its last answer is better than none
  }
}

void Dialer::try_next(std::string cause) {
  cancel();
  while (!untried_.empty()) {
    const SocketAddress address = untried_.back();
    untried_.pop_back();
    socket_ = open_socket(address);
    if (socket_ &&
        (connect(socket_.get(), address.get(), address.size) == 0 || errno == EINPROGRESS)) {
      watcher_.start(loop_, socket_.get(), Watcher::For::writing);
      timer_.start(timeout_);
      return;
    }
    cause = describe_errno(errno);
  }
  finish(Descriptor(), cause);
}

void Dialer::finish(Descriptor socket, const std::string& cause) {
  cancel();
  done_(std::move(socket), cause);
}

}  // namespace nearside::net
