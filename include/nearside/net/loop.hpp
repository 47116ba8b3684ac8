// The event loop, and the three ways to be called from it: a task, a timer and a watcher.
// Destroying any of them cancels it. None may be destroyed from inside its own callback.
#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <memory>
#include <vector>

#include <boost/intrusive/list.hpp>
#include <boost/intrusive/set.hpp>

#include "nearside/base/clock.hpp"
#include "nearside/net/descriptor.hpp"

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

class Loop;

// It fires no earlier than asked, and up to a millisecond later.
class Timer : public boost::intrusive::set_base_hook<
                  boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
 public:
  Timer(Loop& loop, std::function<void()> expired) : loop_(loop), expired_(std::move(expired)) {}
  Timer(const Timer&) = delete;
  Timer& operator=(const Timer&) = delete;

  void start(Duration delay);
  void cancel() { unlink(); }
  bool running() const { return is_linked(); }

  bool operator<(const Timer& other) const { return due_ < other.due_; }

 private:
  friend class Loop;

  Loop& loop_;
  std::function<void()> expired_;
  Time due_;
};

// Calls back in every pass in which a descriptor is ready. A descriptor has one for each direction
// at most.
class Watcher {
 public:
  enum class For : std::uint8_t { reading, writing };

  explicit Watcher(std::function<void()> ready) : ready_(std::move(ready)) {}
  Watcher(const Watcher&) = delete;
  Watcher& operator=(const Watcher&) = delete;
  ~Watcher() { stop(); }

  // Watching again what is already watched costs nothing. Stop before closing the descriptor.
  void start(Loop& loop, int descriptor, For what) {
    if (!running()) arm(loop, descriptor, what);
  }
  void stop() {
    if (running()) disarm();
  }
  bool running() const { return loop_ != nullptr; }

 private:
  friend class Loop;
  void arm(Loop& loop, int descriptor, For what);
  void disarm();

  std::function<void()> ready_;
  Loop* loop_ = nullptr;
  std::uint64_t armed_in_ = 0;  // the number of a pass
  int descriptor_ = -1;
  For what_ = For::reading;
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

 private:
  friend class Timer;
  friend class Watcher;

  int timeout_ms() const;
  void notify(int descriptor, Watcher::For what) const;
  void set_watcher(int descriptor, Watcher::For what, Watcher* watcher);

  Descriptor epoll_;
  std::vector<std::array<Watcher*, 2>> watchers_;  // by descriptor and direction
  boost::intrusive::multiset<Timer, boost::intrusive::constant_time_size<false>> timers_;
  WaitList due_;
  WaitList yielded_;
  bool stopped_ = false;
  std::uint64_t pass_ = 0;
  Duration longest_pass_{};
};

}  // namespace nearside::net
