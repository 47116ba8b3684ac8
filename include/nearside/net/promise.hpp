// A value that a callback gives and somebody waits for. Share it, since either may go first.
#pragma once

#include "nearside/net/async.hpp"

namespace nearside::net {

template <typename Value>
struct Promise {
  void give(Loop& loop, Value given) {
    value = std::move(given);
    loop.wake(waiting);
  }

  Async<> await(Sleeper& sleeper, Time deadline = never) {
    while (!value && read_clock() < deadline) {
      waiting.add(sleeper.task());
      co_await sleeper.sleep(deadline);
    }
  }

  std::optional<Value> value;
  WaitList waiting;
};

}  // namespace nearside::net
