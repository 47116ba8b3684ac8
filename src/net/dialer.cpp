#include "nearside/net/dialer.hpp"

#include "nearside/net/asio.hpp"

namespace nearside::net {

// Destroying it closes the socket, and so cancels the connecting.
struct Dialer::Attempt {
  explicit Attempt(Loop& loop) : socket(loop.asio().context.get_executor()) {}
  AsioSocket socket;
};

Dialer::Dialer(Loop& loop, Done done)
    : loop_(loop),
      done_(std::move(done)),
      resolved_([this] { on_resolved(); }),
      timer_(loop, [this] { on_timeout(); }) {}

void Dialer::start(Resolver& resolver, Duration timeout) {
  resolver_ = &resolver;
  timeout_ = timeout;
  timer_.start(timeout);
  resolver.refresh(resolved_);
}

void Dialer::cancel() {
  resolved_.unlink();
  timer_.cancel();
  attempt_.reset();
}

void Dialer::on_resolved() {
  found_ = std::make_shared<Resolver::Result>(resolver_->result());
  tried_ = 0;
  try_next(found_->error);
}

void Dialer::on_timeout() {
  if (attempt_) {
    try_next("connecting timed out");
  } else if (resolver_->result().endpoints.empty()) {
    finish({}, "resolving the host name timed out");
  } else {
    on_resolved();  // DNS is slow; its last answer is better than none
  }
}

void Dialer::try_next(const std::string& cause) {
  if (tried_ == found_->endpoints.size()) {
    finish({}, std::string(cause));
    return;
  }
  cancel();
  attempt_ = std::make_shared<Attempt>(loop_);
  timer_.start(timeout_);
  const std::function<void(const ErrorCode&)> on_connect =
      [this, attempt = std::weak_ptr(attempt_)](const ErrorCode& error) {
        if (attempt.expired()) return;
        if (error) {
          try_next(describe_error(error));
          return;
        }
        tune_tcp(attempt_->socket.native_handle());
        finish(Socket(std::make_shared<Socket::State>(loop_, std::move(attempt_->socket))), "");
      };
  attempt_->socket.async_connect(found_->endpoints[tried_++], on_connect);
}

void Dialer::finish(Socket socket, const std::string& cause) {
  cancel();
  done_(std::move(socket), cause);
}

}  // namespace nearside::net
