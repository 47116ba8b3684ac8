#include "nearside/net/loop.hpp"

#include <sys/epoll.h>

#include <algorithm>
#include <span>
#include <system_error>

namespace nearside::net {
namespace {

using namespace std::chrono_literals;

std::uint32_t events_for(const std::array<Watcher*, 2>& pair) {
  return (pair[0] != nullptr ? EPOLLIN : 0U) | (pair[1] != nullptr ? EPOLLOUT : 0U);
}

}  // namespace

Loop::Loop() : epoll_(epoll_create1(EPOLL_CLOEXEC)) {
  if (!epoll_) throw std::system_error(errno, std::generic_category(), "cannot create the loop");
}

void Loop::run() {
  while (!stopped_) run_once();
}

// Input comes before timers, so that a reply that has arrived is not taken for one that is overdue.
void Loop::run_once() {
  std::array<epoll_event, 1024> events;
  const int ready = epoll_wait(epoll_.get(), events.data(), events.size(), timeout_ms());
  const Time began = read_clock();
  if (ready < 0) return;  // a signal came
  ++pass_;
  for (const epoll_event& event : std::span(events).first(static_cast<std::size_t>(ready))) {
    constexpr std::uint32_t ended = EPOLLERR | EPOLLHUP;
    if ((event.events & (EPOLLIN | ended)) != 0) notify(event.data.fd, Watcher::For::reading);
    if ((event.events & (EPOLLOUT | ended)) != 0) notify(event.data.fd, Watcher::For::writing);
  }
  while (!timers_.empty() && timers_.begin()->due_ <= began) {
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
  longest_pass_ = std::max(longest_pass_, read_clock() - began);
}

int Loop::timeout_ms() const {
  if (!due_.empty() || !yielded_.empty()) return 0;
  if (timers_.empty()) return -1;
  const Duration left = std::clamp<Duration>(timers_.begin()->due_ - recent_time(), 0s, 1h);
  return static_cast<int>(std::chrono::ceil<std::chrono::milliseconds>(left).count());
}

// An event from before a watcher started may be about an earlier descriptor of the same number.
void Loop::notify(int descriptor, Watcher::For what) const {
  const Watcher* watcher =
      watchers_[static_cast<std::size_t>(descriptor)][static_cast<std::size_t>(what)];
  if (watcher != nullptr && watcher->armed_in_ != pass_) watcher->ready_();
}

// If the kernel has no room for a watch, the descriptor stays silent, as a dead peer would.
void Loop::set_watcher(int descriptor, Watcher::For what, Watcher* watcher) {
  const auto index = static_cast<std::size_t>(descriptor);
  if (index >= watchers_.size()) watchers_.resize(index + 1);
  const std::uint32_t before = events_for(watchers_[index]);
  watchers_[index][static_cast<std::size_t>(what)] = watcher;
  epoll_event event{events_for(watchers_[index]), {.fd = descriptor}};
  const int change = before == 0 ? EPOLL_CTL_ADD : EPOLL_CTL_MOD;
  epoll_ctl(epoll_.get(), event.events == 0 ? EPOLL_CTL_DEL : change, descriptor, &event);
}

void Timer::start(Duration delay) {
  unlink();
  const Time now = read_clock();
  due_ = now + std::clamp(delay, Duration::zero(), never - now);
  loop_.timers_.insert(*this);
}

void Watcher::arm(Loop& loop, int descriptor, For what) {
  if (descriptor < 0) return;
  loop_ = &loop;
  armed_in_ = loop.pass_;
  descriptor_ = descriptor;
  what_ = what;
  loop.set_watcher(descriptor, what, this);
}

void Watcher::disarm() {
  std::exchange(loop_, nullptr)->set_watcher(descriptor_, what_, nullptr);
}

}  // namespace nearside::net
