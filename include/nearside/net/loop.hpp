// The event loop, and the three ways to be called from it: a task, a timer and a watcher.
// Destroying any of them cancels it. None may be destroyed from inside its own callback.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>

#include <boost/intrusive/list.hpp>

#include "nearside/base/clock.hpp"

struct event;
struct event_base;

namespace nearside::net {

// Work that is to run later. It stands in at most one list at a time.
class Task : public boost::intrusive::list_base_hook<
                 boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
 public:
  explicit Task(std::function<void()> run) : run_(std::move(run)) {}
  void run() const { run_(); }

 private:
  std::function<void()> run_;
};

// Tasks that wait for something. Its owner passes the list to Loop::wake().
class WaitList {
 public:
  // A task that is already due stays due: it must ask again when it has run.
  void add(Task& task) {
    if (!task.is_linked()) tasks_.push_back(task);
  }
  bool empty() const { return tasks_.empty(); }

 private:
  friend class Loop;
  boost::intrusive::list<Task, boost::intrusive::constant_time_size<false>> tasks_;
};

struct EventDeleter {
  void operator()(event* handle) const;
  void operator()(event_base* base) const;
};

class Loop {
 public:
  Loop();

  void run();
  void run_once();  // waits for events, handles them, then runs the tasks that are due
  void stop() { stopped_ = true; }

  // Runs the task before the loop next waits, once, however often this is called.
  void defer(Task& task) {
    task.unlink();
    due_.add(task);
  }
  void wake(WaitList& list) { due_.tasks_.splice(due_.tasks_.end(), list.tasks_); }

  // Runs the task after all other connections have had a turn.
  void yield(Task& task) { yielded_.add(task); }

  // The longest that any client can have waited for its turn.
  Duration longest_pass() const { return longest_pass_; }
  void note_work() {
    if (pass_began_ == never) pass_began_ = read_clock();
  }

  event_base* base() const { return base_.get(); }

 private:
  std::unique_ptr<event_base, EventDeleter> base_;
  WaitList due_;
  WaitList yielded_;
  bool stopped_ = false;
  Time pass_began_ = never;
  Duration longest_pass_{};
};

class Timer {
 public:
  Timer(Loop& loop, std::function<void()> expired) : loop_(loop), expired_(std::move(expired)) {}
  Timer(const Timer&) = delete;
  Timer& operator=(const Timer&) = delete;

  void start(Duration delay);
  void cancel();
  bool running() const { return running_; }

 private:
  Loop& loop_;
  std::function<void()> expired_;
  std::unique_ptr<event, EventDeleter> event_;
  bool running_ = false;
};

// Calls back in every pass in which a descriptor is ready, or a signal has come.
class Watcher {
 public:
  enum class For : std::uint8_t { reading, writing, signal };

  explicit Watcher(std::function<void()> ready) : ready_(std::move(ready)) {}
  Watcher(const Watcher&) = delete;
  Watcher& operator=(const Watcher&) = delete;

  // Watching again what is already watched costs nothing. Stop before closing the descriptor.
  void start(Loop& loop, int descriptor_or_signal, For what) {
    if (!event_) arm(loop, descriptor_or_signal, what);
  }
  void stop() { event_.reset(); }
  bool running() const { return event_ != nullptr; }

 private:
  void arm(Loop& loop, int descriptor_or_signal, For what);

  std::function<void()> ready_;
  Loop* loop_ = nullptr;
  std::unique_ptr<event, EventDeleter> event_;
};

}  // namespace nearside::net
