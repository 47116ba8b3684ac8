// Limits how many connections are being opened to one node for clients. Each takes memory until it
// is open, and thousands at once would overflow the queue in which Redis accepts them.
#pragma once

#include "nearside/net/turnstile.hpp"

namespace nearside::upstream {

class Openings {
  struct End {
    void operator()(Openings* openings) const {
      --openings->count_;
      openings->line_.note_room();
    }
  };

 public:
  using Opening = std::unique_ptr<Openings, End>;  // it counts until it is reset

  explicit Openings(net::Loop& loop) : line_(loop, [this] { return count_ < most; }) {}

  // If so, the task runs when it is its turn.
  bool must_wait(net::Task& task) {
    if (count_ >= most) line_.add(task);
    return count_ >= most;
  }
  Opening begin() {
    ++count_;
    return Opening(this);
  }

 private:
  static constexpr std::size_t most = 100;

  std::size_t count_ = 0;
  net::Turnstile line_;
};

}  // namespace nearside::upstream
