#include "nearside/net/dialer.hpp"

#include <boost/asio/post.hpp>

#include "nearside/net/asio.hpp"

namespace nearside::net {

// Destroying it closes the socket, and so cancels the connecting.
struct Dialer::Attempt {
  explicit Attempt(Loop& loop) : socket(loop.asio().context.get_executor()) {}
  AsioSocket socket;
};

struct Dialer::Call {
  Call(Dialer& dialer, Resolver& its_resolver, Duration its_timeout)
      : resolver(its_resolver),
        timeout(its_timeout),
        resolved([&dialer] { dialer.on_resolved(); }),
        timer(dialer.loop_, [&dialer] { dialer.on_timeout(); }) {}

  void stop() {
    resolved.unlink();
    timer.cancel();
    attempt.reset();
  }

  Resolver& resolver;
  Duration timeout;
  Resolver::Result found;
  std::size_t tried = 0;
  std::shared_ptr<Attempt> attempt;
  Task resolved;
  Timer timer;
};

Dialer::Dialer(Loop& loop, Done done) : loop_(loop), done_(std::move(done)) {}

Dialer::~Dialer() = default;

void Dialer::start(Resolver& resolver, Duration timeout) {
  cancel();
  call_ = std::make_unique<Call>(*this, resolver, timeout);
  call_->timer.start(timeout);
  resolver.refresh(call_->resolved);
}

// This may run inside the call's own task or timer, so the call is destroyed later.
void Dialer::cancel() {
  if (!call_) return;
  call_->stop();
  const std::function<void()> destroy = [call = std::shared_ptr<Call>(std::move(call_))] {};
  asio::post(loop_.asio().context.get_executor(), destroy);
}

void Dialer::on_resolved() {
  call_->found = call_->resolver.result();
  call_->tried = 0;
  try_next(call_->found.error);
}

void Dialer::on_timeout() {
  if (call_->attempt) {
    try_next("connecting timed out");
  } else if (call_->resolver.result().endpoints.empty()) {
    finish({}, "resolving the host name timed out");
  } else {
    on_resolved();  // DNS is slow; its last answer is better than none
  }
}

void Dialer::try_next(const std::string& cause) {
  Call& call = *call_;
  if (call.tried == call.found.endpoints.size()) {
    finish({}, cause);
    return;
  }
  call.stop();
  call.attempt = std::make_shared<Attempt>(loop_);
  call.timer.start(call.timeout);
  const std::function<void(const ErrorCode&)> on_connect =
      [this, attempt = std::weak_ptr(call.attempt)](const ErrorCode& error) {
        if (attempt.expired()) return;
        if (error) {
          try_next(describe_error(error));
          return;
        }
        AsioSocket& socket = call_->attempt->socket;
        tune_tcp(socket.native_handle());
        finish(Socket(std::make_shared<Socket::State>(loop_, std::move(socket))), "");
      };
  call.attempt->socket.async_connect(call.found.endpoints[call.tried++], on_connect);
}

void Dialer::finish(Socket socket, const std::string& cause) {
  cancel();
  done_(std::move(socket), cause);
}

}  // namespace nearside::net
