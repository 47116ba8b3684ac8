// A client's replies, kept in the order of its commands whatever order they become known in.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "nearside/base/buffer.hpp"
#include "nearside/base/clock.hpp"

namespace nearside::core {

class ReplyQueue {
 public:
  using Ticket = std::uint64_t;

  // Where to write a reply that is known now.
  Buffer& tail() { return pending() == 0 ? ready_ : later_; }

  std::string_view written() const { return (pending() == 0 ? ready_ : later_).view(); }

  // Keeps a place for a reply that will come.
  Ticket reserve(Time asked);
  Time fill(Ticket ticket, std::string_view bytes);  // gives that time back

  Ticket next_ticket() const { return first_ticket_ + slots_.size(); }
  bool is_open(Ticket ticket) const {
    return ticket >= first_ticket_ && ticket < next_ticket() &&
           !slots_[ticket - first_ticket_].filled;
  }

  // What can be sent. A push is appended here.
  Buffer& ready() { return ready_; }
  bool has_ready() const { return !ready_.empty(); }

  // Places from the oldest unfilled one on.
  std::size_t pending() const { return slots_.size() - head_; }
  std::size_t bytes() const { return ready_.size() + later_.size() + slot_bytes_; }

 private:
  struct Slot {
    std::uint64_t position;  // how much had been written to later_ when it was reserved
    Time asked;
    bool filled = false;
    std::string bytes = {};  // only if it was filled ahead of its turn
  };

  void advance();

  Buffer ready_;
  Buffer later_;  // replies that are known, but stand behind an unfilled place
  std::uint64_t later_moved_ = 0;
  std::vector<Slot> slots_;
  std::size_t head_ = 0;
  Ticket first_ticket_ = 0;  // of slots_[0]
  std::size_t slot_bytes_ = 0;
};

}  // namespace nearside::core
