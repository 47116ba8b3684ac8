// A client's replies, kept in the order of its commands whatever order they become known in.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "nearside/base/clock.hpp"
#include "nearside/base/output.hpp"

namespace nearside::core {

// What is known of the command that a place is kept for.
struct Asked {
  Time arrived = never;  // `never` if there is no such command
  Time started = never;  // from then on it waited for Redis
  std::uint16_t command = 0;
  bool is_blocking = false;
  bool has_one_key = false;
  bool has_missed = false;
  bool names_only_key = false;  // so a nil says that the key does not exist
  std::size_t streamed = 0;     // bytes of its reply
};

class ReplyQueue {
 public:
  using Ticket = std::uint64_t;

  // Where to write a reply that is known now.
  Buffer& tail() { return pending() == 0 ? ready_.tail() : later_; }
  void append(SharedBytes reply);  // the same, without a copy

  std::string_view written() const { return (pending() == 0 ? ready_.tail() : later_).view(); }

  // Keeps a place for a reply that will come. One that `may_last` is not counted as in transit.
  Ticket reserve(const Asked& asked = {}, std::string_view key = {}, bool may_last = false);
  // Until the place is filled.
  const Asked& asked(Ticket ticket) const { return slots_[ticket - first_ticket_].asked; }
  std::string_view key(Ticket ticket) const;
  void add_piece(Ticket ticket, SharedBytes piece);  // ahead of what fills it
  void fill(Ticket ticket, std::string_view bytes);

  Ticket next_ticket() const { return first_ticket_ + slots_.size(); }
  bool is_open(Ticket ticket) const {
    return ticket >= first_ticket_ && ticket < next_ticket() &&
           !slots_[ticket - first_ticket_].filled;
  }

  bool is_first(Ticket ticket) const { return ticket == first_ticket_ + head_; }
  // Part of a reply is ready, and so nothing else may be appended there.
  bool is_amid_reply() const { return pending() > 0 && slots_[head_].has_pieces; }

  void push_piece(const SharedBytes& piece, bool is_last) {
    ready_.append(piece);
    slots_[head_].has_pieces = !is_last;
  }

  // What can be sent. A push is appended here.
  Output& ready() { return ready_; }
  bool has_ready() const { return !ready_.empty(); }

  // Places from the oldest unfilled one on.
  std::size_t pending() const { return slots_.size() - head_; }
  std::size_t bytes() const { return ready_.size() + later_.size() + slot_bytes_; }
  void shrink();  // if nothing is pending, it gives up the room that it keeps for places

  // About what a command takes while it waits for Redis, apart from its own bytes.
  static constexpr std::size_t cost_of_place = 768;

 private:
  struct Slot {
    std::uint64_t position;  // how much had been written to later_ when it was reserved
    Asked asked;
    std::size_t key_end;  // in keys_
    bool may_last;
    bool filled = false;
    bool has_pieces = false;
    // What has come ahead of its turn.
    std::vector<SharedBytes> pieces = {};
    std::string bytes = {};
  };

  void advance();
  void drop_sent_slots();

  Output ready_;
  Buffer later_;  // replies that are known, but stand behind an unfilled place
  std::uint64_t later_moved_ = 0;
  std::vector<Slot> slots_;
  std::string keys_;  // of the slots, one after another
  std::size_t head_ = 0;
  Ticket first_ticket_ = 0;  // of slots_[0]
  std::size_t slot_bytes_ = 0;
  Charge charge_;
};

}  // namespace nearside::core
