// Lets other threads have functions run on the loop, in the order they were posted.
#pragma once

#include <deque>
#include <functional>
#include <mutex>

#include "nearside/net/loop.hpp"

namespace nearside::net {

class Mailbox {
 public:
  explicit Mailbox(Loop& loop) : loop_(loop) {}
  Mailbox(const Mailbox&) = delete;
  Mailbox& operator=(const Mailbox&) = delete;

  // From any thread. What has not run is destroyed with the mailbox, and not with the loop, since
  // it may hold something that must not outlive the mailbox's owner.
  void post(std::function<void()> work) const;

 private:
  struct Waiting {
    std::function<void()> take();

    std::mutex mutex;
    std::deque<std::function<void()>> work;
  };

  Loop& loop_;
  std::shared_ptr<Waiting> waiting_ = std::make_shared<Waiting>();
};

}  // namespace nearside::net
