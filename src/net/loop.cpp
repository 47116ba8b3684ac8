#include "nearside/net/loop.hpp"

#include <algorithm>
#include <new>
#include <stdexcept>
#include <utility>

#include <event2/event.h>

namespace nearside::net {

void EventDeleter::operator()(event* handle) const {
  event_free(handle);
}

void EventDeleter::operator()(event_base* base) const {
  event_base_free(base);
}

Loop::Loop() {
  event_config* config = event_config_new();
  if (config == nullptr) throw std::bad_alloc();
  event_config_set_flag(config, EVENT_BASE_FLAG_NOLOCK | EVENT_BASE_FLAG_IGNORE_ENV);
  base_.reset(event_base_new_with_config(config));
  event_config_free(config);
  if (!base_) throw std::runtime_error("cannot create the event loop");
}

void Loop::run() {
  while (!stopped_) run_once();
}

void Loop::run_once() {
  const bool busy = !due_.empty() || !yielded_.empty();
  event_base_loop(base_.get(), busy ? EVLOOP_ONCE | EVLOOP_NONBLOCK : EVLOOP_ONCE);
  wake(yielded_);
  note_work();
  while (!due_.empty()) {
    const Task& task = due_.tasks_.front();
    due_.tasks_.pop_front();
    task.run();
  }
  longest_pass_ = std::max(longest_pass_, read_clock() - std::exchange(pass_began_, never));
}

void Timer::start(Duration delay) {
  if (!event_) {
    const auto fire = [](int, short, void* self) {
      auto* timer = static_cast<Timer*>(self);
      timer->loop_.note_work();
      timer->running_ = false;
      timer->expired_();
    };
    event_.reset(event_new(loop_.base(), -1, 0, fire, this));
    if (!event_) throw std::bad_alloc();
  }
  const auto micros =
      std::chrono::ceil<std::chrono::microseconds>(std::max(delay, Duration::zero())).count();
  const timeval after{micros / 1'000'000, micros % 1'000'000};
  event_add(event_.get(), &after);
  running_ = true;
}

void Timer::cancel() {
  if (running_) event_del(event_.get());
  running_ = false;
}

void Watcher::arm(Loop& loop, int descriptor_or_signal, For what) {
  short events = EV_PERSIST | EV_READ;
  if (what == For::writing) events = EV_PERSIST | EV_WRITE;
  if (what == For::signal) events = EV_PERSIST | EV_SIGNAL;
  const auto fire = [](int, short, void* self) {
    auto* watcher = static_cast<Watcher*>(self);
    watcher->loop_->note_work();
    watcher->ready_();
  };
  loop_ = &loop;
  event_.reset(event_new(loop.base(), descriptor_or_signal, events, fire, this));
  if (!event_) throw std::bad_alloc();
  event_add(event_.get(), nullptr);
}

}  // namespace nearside::net
