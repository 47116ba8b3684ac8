#include "courier.hpp"

namespace nearside::broker {

bool Courier::deliver(std::vector<std::string> messages, const std::function<void()>& keep_alive) {
  mailbox_.post([this, messages = std::move(messages)]() mutable {
    events_.on_messages(std::move(messages), [this] {
      const std::scoped_lock lock(mutex_);
      is_applied_ = true;
      changed_.notify_all();
    });
  });
  std::unique_lock lock(mutex_);
  while (!changed_.wait_for(lock, std::chrono::seconds(2),
                            [this] { return is_applied_ || is_stopping_; })) {
    lock.unlock();
    keep_alive();
    lock.lock();
  }
  return std::exchange(is_applied_, false);
}

void Courier::report_state(std::string trouble) {
  mailbox_.post([this, trouble = std::move(trouble)] { events_.on_state(trouble); });
}

void Courier::report_publish(Broker::Done done, std::string error) {
  mailbox_.post([done = std::move(done), error = std::move(error)] { done(error); });
}

void Courier::stop() {
  const std::scoped_lock lock(mutex_);
  is_stopping_ = true;
  changed_.notify_all();
}

bool Courier::rest(Duration pause) {
  std::unique_lock lock(mutex_);
  return !changed_.wait_for(lock, pause, [this] { return is_stopping_; });
}

}  // namespace nearside::broker
