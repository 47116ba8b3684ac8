// Lets other threads have functions run on the loop, in the order they were posted.
#pragma once

#include "nearside/net/loop.hpp"

namespace nearside::net {

class Mailbox {
 public:
  explicit Mailbox(Loop& loop) : loop_(loop) {}
  Mailbox(const Mailbox&) = delete;
  Mailbox& operator=(const Mailbox&) = delete;

  // From any thread. What has not run when the mailbox is destroyed never does.
  void post(std::function<void()> work) const;

 private:
  Loop& loop_;
  std::shared_ptr<bool> is_open_ = std::make_shared<bool>();
};

}  // namespace nearside::net
