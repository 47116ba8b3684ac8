#include "nearside/net/mailbox.hpp"

#include "nearside/net/runtime.hpp"

namespace nearside::net {

void Mailbox::post(std::function<void()> work) const {
  {
    const std::scoped_lock lock(waiting_->mutex);
    waiting_->work.push_back(std::move(work));
  }
  loop_.runtime().post([&loop = loop_, weak = std::weak_ptr(waiting_)] {
    if (weak.expired()) return;
    const std::function<void()> first = weak.lock()->take();
    loop.handle_event(first);
  });
}

std::function<void()> Mailbox::Waiting::take() {
  const std::scoped_lock lock(mutex);
  std::function<void()> first = std::move(work.front());
  work.pop_front();
  return first;
}

}  // namespace nearside::net
