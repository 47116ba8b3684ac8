#include "nearside/net/signal.hpp"

#include <csignal>

#include <boost/asio/signal_set.hpp>

#include "nearside/net/asio.hpp"

namespace nearside::net {

struct Signal::State : std::enable_shared_from_this<State> {
  State(Loop& its_loop, int number, std::function<void()> callback)
      : loop(its_loop), set(AsioRuntime::of(loop).executor(), number), came(std::move(callback)) {}

  void wait() {
    const std::function<void(const ErrorCode&, int)> on_signal =
        [weak = weak_from_this()](const ErrorCode& error, int /*number*/) {
          const std::shared_ptr<State> state = weak.lock();
          if (!state || error) return;
          state->loop.handle_event(state->came);
          state->wait();
        };
    set.async_wait(on_signal);
  }

  Loop& loop;
  asio::signal_set set;
  std::function<void()> came;
};

Signal::Signal(Loop& loop, int number, std::function<void()> came)
    : state_(std::make_shared<State>(loop, number, std::move(came))) {
  // Asio 1.74 leaves this flag out, so a signal would make another thread's system call fail.
  struct sigaction action{};
  sigaction(number, nullptr, &action);
  action.sa_flags |= SA_RESTART;
  sigaction(number, &action, nullptr);
  state_->wait();
}

}  // namespace nearside::net
