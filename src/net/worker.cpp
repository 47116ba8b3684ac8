#include "nearside/net/worker.hpp"

namespace nearside::net {

void Worker::post(std::function<void()> work, std::function<void(const std::string&)> done) {
  if (!thread_) thread_ = loop_.runtime().start_thread();
  auto job = [this, work = std::move(work), done = std::move(done)]() mutable {
    std::string error;
    try {
      work();
    } catch (const std::exception& failure) {
      error = failure.what();
    }
    mailbox_.post([done = std::move(done), error = std::move(error)] { done(error); });
  };
  thread_->post(std::move(job));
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

}  // namespace nearside::net
