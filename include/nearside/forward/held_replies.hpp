// Keeps a hand-off's reply back until the other lanes in use have caught up with it.
//
// Once its client hears of a hand-off, every `causal` hit on another lane waits for a round trip.
// If the reply waits for that trip instead, nobody else does.
#pragma once

#include <deque>

#include "nearside/base/figures.hpp"
#include "nearside/client/client.hpp"
#include "nearside/coherence/coherence.hpp"
#include "nearside/upstream/lane.hpp"

namespace nearside::core {

class HeldReplies {
 public:
  // A hand-off that has just been answered.
  struct Trip {
    cache::Scope lane;
    Time sent;
    Time answered = read_clock();
  };

  HeldReplies(net::Loop& loop, Coherence& coherence, Figures& figures);

  static bool is_worthwhile(const Client& client, const Trip& trip, std::size_t reply_size);

  // It raises the barrier of hand-offs, and then sends the reply.
  void hold(Reply reply, std::string_view bytes, const Trip& trip);
  void clear() { held_.clear(); }

 private:
  struct Held {
    Reply reply;
    std::string bytes;
    Trip trip;
  };

  bool await_lanes(const Held& held);  // false if none lags
  void release();

  net::Loop& loop_;
  Coherence& coherence_;
  Counter count_;
  std::deque<Held> held_;
  net::Task task_;
  net::Timer timer_;
};

}  // namespace nearside::core
