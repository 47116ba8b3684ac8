#include "nearside/net/loop.hpp"

#include "nearside/base/buffer.hpp"
#include "nearside/base/recycler.hpp"
#include "nearside/net/runtime.hpp"

namespace nearside::net {

using namespace std::chrono_literals;

Loop::Loop(std::unique_ptr<Runtime> runtime) : runtime_(std::move(runtime)) {
  runtime_->loop_ = this;
  Buffer::limit_spares(8 << 20);
}

Loop::~Loop() {
  runtime_.reset();
  Buffer::limit_spares(0);
  Recycler::free_all();
}

void Loop::run() {
  while (!stopped_) run_once();
}

void Loop::run_once() {
  runtime_->run_one();
}

// Asio runs a posted handler after the events that it has already collected. Just before that, it
// collects more, and handles those after it. So when a pass ends, all input has been handled that
// had arrived when the end of the pass before was posted.
void Loop::post_end_of_pass() {
  is_end_scheduled_ = true;
  input_handled_until_ = std::exchange(end_posted_, recent_time());
  runtime_->post_end_of_pass();
}

// Ending a pass costs a system call. Hits leave no task behind, so several short passes of them
// are counted as one.
void Loop::note_event(Duration took) {
  ++events_;
  events_took_ += took;
  if (events_took_ >= 200us) schedule_end_of_pass();
}

void Loop::end_pass() {
  const Time began = read_clock();
  // A reply that has arrived must not be taken for one that is overdue. Asio collects at most 128
  // events at a time, so after a large batch the timers wait for a few more.
  const bool may_have_more_input = std::exchange(events_, 0) >= 64 && timers_put_off_ < 8;
  timers_put_off_ = may_have_more_input ? timers_put_off_ + 1 : 0;
  while (!may_have_more_input && !timers_.empty() &&
         timers_.begin()->due_ <= input_handled_until_) {
    Timer& timer = *timers_.begin();
    timer.unlink();
    timer.expired_();
  }
  wake(yielded_);
  while (!due_.empty()) {
    const Task& task = due_.tasks_.front();
    due_.tasks_.pop_front();
    task.run();
  }
  longest_pass_ = std::max(longest_pass_, std::exchange(events_took_, {}) + (read_clock() - began));
  is_end_scheduled_ = false;
  if (yielded_.empty()) {
    set_alarm();
  } else {
    post_end_of_pass();
  }
}

// Setting the alarm is a system call, so it is only ever moved forward. One that rings for a timer
// that has been cancelled makes an empty pass.
void Loop::set_alarm() {
  if (is_end_scheduled_ || timers_.empty()) return;
  const Time due = timers_.begin()->due_;
  const Time now = recent_time();
  if (due <= now) {
    post_end_of_pass();
    return;
  }
  // Timers that are due within the same millisecond share one wake-up.
  const Time wanted = std::chrono::ceil<std::chrono::milliseconds>(std::min(due, now + 1h));
  if (alarm_ <= wanted) return;
  alarm_ = wanted;
  runtime_->set_alarm(wanted - now);
}

void Loop::on_alarm() {
  alarm_ = never;
  schedule_end_of_pass();
}

void Timer::start(Duration delay) {
  unlink();
  const Time now = read_clock();
  due_ = now + std::clamp(delay, Duration::zero(), never - now);
  loop_.timers_.insert(*this);
  loop_.set_alarm();
}

}  // namespace nearside::net
