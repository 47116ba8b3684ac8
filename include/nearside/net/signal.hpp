// Calls back on the loop each time that a signal comes, for as long as it lives.
#pragma once

#include <csignal>

#include "nearside/net/loop.hpp"

namespace nearside::net {

class Signal {
 public:
  Signal(Loop& loop, int number, std::function<void()> came);
  Signal(const Signal&) = delete;
  Signal& operator=(const Signal&) = delete;
  ~Signal();

 private:
  int number_;
  struct sigaction before_{};
  Descriptor count_;
  Watcher watcher_;
};

}  // namespace nearside::net
