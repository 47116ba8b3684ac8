// Lets other threads have functions run on the loop, in the order they were posted.
#pragma once

#include <functional>
#include <mutex>
#include <vector>

#include "nearside/net/loop.hpp"
#include "nearside/net/socket.hpp"

namespace nearside::net {

class Mailbox {
 public:
  explicit Mailbox(Loop& loop);

  // From any thread. What has not run when the mailbox is destroyed never does.
  void post(std::function<void()> work);

 private:
  void deliver();

  Descriptor bell_;
  Watcher watcher_;
  std::mutex mutex_;
  std::vector<std::function<void()>> posted_;
};

}  // namespace nearside::net
