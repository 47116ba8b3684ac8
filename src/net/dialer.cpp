#include "nearside/net/dialer.hpp"

namespace nearside::net {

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
  Found found;
  std::size_t tried = 0;
  std::shared_ptr<void> attempt;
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
  loop_.runtime().post([call = std::shared_ptr<Call>(std::move(call_))] {});
}

void Dialer::on_resolved() {
  call_->found = call_->resolver.result();
  call_->tried = 0;
  try_next(call_->found.error);
}

void Dialer::on_timeout() {
  if (call_->attempt) {
    try_next("connecting timed out");
  } else if (call_->resolver.result().addresses.empty()) {
    finish({}, "resolving the host name timed out");
  } else {
    on_resolved();  // DNS is slow; its last answer is better than none
  }
}

void Dialer::try_next(const std::string& cause) {
  Call& call = *call_;
  if (call.tried == call.found.addresses.size()) {
    finish({}, cause);
    return;
  }
  call.stop();
  call.timer.start(call.timeout);
  call.attempt = loop_.runtime().connect(
      call.found.addresses[call.tried++], [this](Socket socket, const std::string& failure) {
        socket ? finish(std::move(socket), "") : try_next(failure);
      });
}

void Dialer::finish(Socket socket, const std::string& cause) {
  cancel();
  done_(std::move(socket), cause);
}

}  // namespace nearside::net
