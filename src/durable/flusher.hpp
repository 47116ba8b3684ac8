// Takes queued writes to Redis, as the URL's user, one batch at a time. A write leaves the queue
// only when the log says that it is done, so nothing that waits for it can be undone by a replay.
#pragma once

#include "journal.hpp"
#include "nearside/invalidation/pruner.hpp"
#include "refused_writes.hpp"

namespace nearside::durable {

class Flusher {
 public:
  struct Counters {
    Counter& flushed;
    Counter& refused;
  };

  Flusher(core::Proxy& proxy, invalidation::Pruner& pruner, WriteQueue& queue, Journal& journal,
          RefusedWrites& refused, Counters counters);

  bool owns(const core::Job& job) const { return &job == job_; }

  void on_added();
  void hurry();  // the next batch does not wait for write_behind.interval

  // The task runs after the next batch.
  void wait(net::Task& task) { waiting_.add(task); }

  // Of the latest batch that failed, if that was sent after `since`; otherwise empty.
  std::string_view error_since(Time since) const {
    return failed_ > since ? std::string_view(error_) : "";
  }
  bool is_failing() const { return is_failing_; }

 private:
  using Batch = std::vector<WriteQueue::Write>;
  using Errors = std::vector<std::pair<WriteQueue::Write, std::string>>;  // empty if Redis took it

  net::Async<> run(core::Job& job);
  net::Async<Batch> take_batch(core::Job& job, std::size_t most_bytes, std::string& error);
  net::Async<Errors> send(core::Job& job, const Batch& batch, std::string& error);
  net::Async<Batch> settle(core::Job& job, const Errors& errors, std::string& error);
  net::Async<> confirm(core::Job& job, const Batch& done, std::string& error);

  core::Proxy& proxy_;
  invalidation::Pruner& pruner_;
  WriteQueue& queue_;
  Journal& journal_;
  RefusedWrites& refused_;
  Counters counters_;
  const core::Job* job_ = nullptr;
  bool is_hurried_ = true;
  bool is_failing_ = false;
  std::string error_;
  Time failed_ = long_ago;
  net::WaitList waiting_;
  net::WaitList resting_;
  core::Jobs jobs_;
};

}  // namespace nearside::durable
