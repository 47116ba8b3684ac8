// The event loop: one runtime, and the tasks and timers that run on it.
//
// The loop works in passes. In each, it first handles the input that has come, then the timers that
// are due, and then the tasks. Destroying a task or a timer cancels it. Neither may be destroyed
// from inside its own callback.
#pragma once

#include <functional>
#include <memory>
#include <utility>

#include <boost/intrusive/list.hpp>
#include <boost/intrusive/set.hpp>

#include "nearside/base/callback.hpp"
#include "nearside/base/clock.hpp"

namespace nearside::net {

// Work that is to run later. It stands in at most one list at a time.
class Task : public boost::intrusive::list_base_hook<
                 boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
 public:
  explicit Task(Callback run) : run_(std::move(run)) {}
  void run() const { run_(); }

 private:
  Callback run_;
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
  class Runtime;
  boost::intrusive::list<Task, boost::intrusive::constant_time_size<false>> tasks_;
};

class Loop;
class Runtime;

// It fires no earlier than asked, and up to a millisecond later.
class Timer : public boost::intrusive::set_base_hook<
                  boost::intrusive::link_mode<boost::intrusive::auto_unlink>,
                  boost::intrusive::optimize_size<true>> {
 public:
  Timer(Loop& loop, Callback expired) : loop_(loop), expired_(std::move(expired)) {}
  Timer(const Timer&) = delete;
  Timer& operator=(const Timer&) = delete;

  void start(Duration delay);
  void cancel() { unlink(); }
  bool running() const { return is_linked(); }

  bool operator<(const Timer& other) const { return due_ < other.due_; }

 private:
  friend class Loop;
  class Runtime;
  Loop& loop_;
  Callback expired_;
  Time due_;
};

class Loop {
 public:
  Loop();  // on Asio
  explicit Loop(std::unique_ptr<Runtime> runtime);
  Loop(const Loop&) = delete;
  Loop& operator=(const Loop&) = delete;
  ~Loop();

  void run();
  void run_once();  // waits for one event, or for the end of a pass, and handles it
  void stop() { stopped_ = true; }

  // Runs the task at the end of this pass, once, however often this is called.
  void defer(Task& task) {
    task.unlink();
    due_.add(task);
    schedule_end_of_pass();
  }
  void wake(WaitList& list) {
    if (list.empty()) return;
    due_.tasks_.splice(due_.tasks_.end(), list.tasks_);
    schedule_end_of_pass();
  }
  void wake_first(WaitList& list) { defer(list.tasks_.front()); }

  // Runs the task after all other connections have had a turn.
  void yield(Task& task) {
    yielded_.add(task);
    schedule_end_of_pass();
  }

  // The longest that any client can have waited for its turn. It may be up to 0.2 ms too high.
  Duration longest_pass() const { return longest_pass_; }

  // For a handler of an event, so that its work counts towards the length of the pass.
  template <typename Handle>
  void handle_event(const Handle& handle) {
    const Time began = read_clock();
    handle();
    note_event(read_clock() - began);
  }

  Runtime& runtime() const { return *runtime_; }

 private:
  friend class Runtime;
  friend class Timer;

  void schedule_end_of_pass() {
    if (!is_end_scheduled_) post_end_of_pass();
  }
  void post_end_of_pass();
  void end_pass();
  void note_event(Duration took);
  void set_alarm();
  void on_alarm();

  boost::intrusive::multiset<Timer, boost::intrusive::constant_time_size<false>> timers_;
  WaitList due_;
  WaitList yielded_;
  bool stopped_ = false;
  bool is_end_scheduled_ = false;
  Time end_posted_ = long_ago;
  Time input_handled_until_ = long_ago;
  Time alarm_ = never;
  int timers_put_off_ = 0;  // passes in a row
  std::size_t events_ = 0;  // in this pass
  Duration events_took_{};
  Duration longest_pass_{};
  std::unique_ptr<Runtime> runtime_;
};

}  // namespace nearside::net
