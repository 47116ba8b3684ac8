// A thread for work that must not run on the loop. It takes the work in order, and starts with the
// first.
#pragma once

#include <string>

#include "nearside/net/mailbox.hpp"
#include "nearside/net/promise.hpp"
#include "nearside/net/runtime.hpp"

namespace nearside::net {

class Worker {
 public:
  // When it is destroyed, it finishes the work that it has been given.
  explicit Worker(Loop& loop) : loop_(loop), mailbox_(loop) {}
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;

  // `done` runs on the loop, with what `work` has thrown; that text is empty if all went well.
  void post(std::function<void()> work, std::function<void(const std::string& error)> done);

  // `work` must own all that it uses. What it throws is thrown here as std::runtime_error.
  Async<std::string> run(Sleeper& sleeper, std::function<std::string()> work);

 private:
  Loop& loop_;
  Mailbox mailbox_;
  std::unique_ptr<Runtime::Thread> thread_;  // last, so that its work can still use the mailbox
};

}  // namespace nearside::net
