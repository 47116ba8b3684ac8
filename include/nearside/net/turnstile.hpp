// Tasks that wait for room of some kind, and run in turn for as long as there is any. Waking a
// WaitList would run thousands of them each time that there is room for one.
#pragma once

#include "nearside/net/loop.hpp"

namespace nearside::net {

class Turnstile {
 public:
  Turnstile(Loop& loop, std::function<bool()> has_room)
      : loop_(loop), has_room_(std::move(has_room)), turn_([this] { turn(); }) {}
  Turnstile(const Turnstile&) = delete;
  Turnstile& operator=(const Turnstile&) = delete;
  ~Turnstile() { wake_all(); }

  bool empty() const { return waiting_.empty(); }
  void add(Task& task) { waiting_.add(task); }
  void note_room() {  // there may be some now
    if (!waiting_.empty()) loop_.defer(turn_);
  }
  void wake_all() { loop_.wake(waiting_); }

 private:
  // The next is looked at only when this one has run, and taken its room.
  void turn() {
    if (waiting_.empty() || !has_room_()) return;
    loop_.wake_first(waiting_);
    note_room();
  }

  Loop& loop_;
  std::function<bool()> has_room_;
  WaitList waiting_;
  Task turn_;
};

}  // namespace nearside::net
