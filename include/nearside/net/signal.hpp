// Calls back on the loop each time that a signal comes, for as long as it lives. The loop must run
// on Asio.
#pragma once

#include "nearside/net/loop.hpp"

namespace nearside::net {

class Signal {
 public:
  Signal(Loop& loop, int number, std::function<void()> came);

 private:
  struct State;
  std::shared_ptr<State> state_;
};

}  // namespace nearside::net
