#include "nearside/net/worker.hpp"

namespace nearside::net {

Worker::~Worker() {
  {
    const std::scoped_lock lock(mutex_);
    is_stopping_ = true;
  }
  changed_.notify_one();
  if (thread_.joinable()) thread_.join();
}

void Worker::post(std::function<void()> work, std::function<void(const std::string&)> done) {
  if (!thread_.joinable()) thread_ = std::thread([this] { serve(); });
  {
    const std::scoped_lock lock(mutex_);
    queue_.emplace_back([this, work = std::move(work), done = std::move(done)]() mutable {
      std::string error;
      try {
        work();
      } catch (const std::exception& failure) {
        error = failure.what();
      }
      mailbox_.post([done = std::move(done), error = std::move(error)] { done(error); });
    });
  }
  changed_.notify_one();
}

Async<std::string> Worker::run(Sleeper& sleeper, std::function<std::string()> work) {
  const auto result = std::make_shared<std::string>();
  const auto failure = std::make_shared<Promise<std::string>>();
  post([result, work = std::move(work)] { *result = work(); },
       [this, failure](const std::string& error) { failure->give(loop_, error); });
  co_await failure->await(sleeper);
  if (!failure->value->empty()) throw std::runtime_error(*failure->value);
  co_return std::move(*result);
}

void Worker::serve() {
  for (;;) {
    std::unique_lock lock(mutex_);
    changed_.wait(lock, [this] { return is_stopping_ || !queue_.empty(); });
    if (queue_.empty()) return;
    const std::function<void()> next = std::move(queue_.front());
    queue_.pop_front();
    lock.unlock();
    next();
  }
}

}  // namespace nearside::net
