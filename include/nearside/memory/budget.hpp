// Keeps the process inside limits.memory, or its cgroup's limit.
//
// Requests and replies on their way share one budget. A client may hold a share of what is free, so
// the more that all hold, the less each may add. What must be held in one piece is claimed first,
// and claims wait their turn. If they wait in vain, the budget grows at the cache's cost. When the
// cache has nothing left to give, the client that holds most and does not move is closed.
#pragma once

#include <boost/intrusive/list.hpp>

#include "nearside/base/charge.hpp"
#include "nearside/base/figures.hpp"
#include "nearside/config/memory_shares.hpp"
#include "nearside/memory/room.hpp"
#include "nearside/net/loop.hpp"

namespace nearside::memory {

// From this size on, a request or a reply needs a claim, or passes in pieces.
inline constexpr std::size_t large = 32 << 10;

// About what is kept for each key of a command that is under way.
inline constexpr std::size_t cost_of_key = 256;

class Budget;

// Room for bytes that are about to be held.
class Claim : public boost::intrusive::list_base_hook<
                  boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
 public:
  enum class Answer : std::uint8_t { granted, wait, refused };
  enum class Turn : std::uint8_t { last, first };  // `first` is for what all clients wait for

  Claim() = default;
  Claim(const Claim&) = delete;
  Claim& operator=(const Claim&) = delete;
  ~Claim() { release(); }

  // For this many bytes in all. After `wait`, the task runs when it is time to ask again.
  Answer ask(Budget& budget, std::size_t bytes, net::Task& task, Turn turn = Turn::last);
  void release() {
    if (budget_ != nullptr) give_back();
  }

  bool is_waiting() const { return is_linked(); }
  std::size_t granted() const { return granted_; }

 private:
  friend class Budget;
  void give_back();

  Budget* budget_ = nullptr;
  net::Task* task_ = nullptr;
  std::size_t granted_ = 0;
  std::size_t wanted_ = 0;  // on top of that, while it waits
  Turn turn_ = Turn::last;
  bool is_refused_ = false;
};

class Budget {
 public:
  // What the budget can take memory back from.
  class Holders {
   public:
    virtual std::size_t cache_size() const = 0;
    virtual void limit_cache(std::size_t bytes) = 0;  // it shrinks a slice at a time
    // Closes clients that have not moved for a while, largest first, until about so much is freed.
    // False if there was none.
    virtual bool close_stuck_clients(std::size_t bytes) = 0;

   protected:
    ~Holders() = default;
  };

  // It does not call `holders` before the loop runs.
  Budget(net::Loop& loop, const config::Settings& settings, Holders& holders, Figures& figures);

  const config::MemoryShares& shares() const { return shares_; }
  std::size_t limit() const { return shares_.limit; }

  // What one client may hold without a claim.
  std::size_t share() const { return std::max(unused(size_) / 2, least_share); }
  // Of one read without a claim. Unfinished requests can thus take only half of the budget.
  std::size_t read_size() const { return std::max(unused(size_ / 2) / 8, least_share); }
  bool is_overdrawn() const { return bytes_in_transit > size_ + shares_.buffers() / 8; }
  // For what all clients share, and so cannot be held to a share. If it must pause, the task runs
  // when it may take one more step.
  bool must_pause(net::Task& task);

  // What to claim for a request or a reply of this size that is held whole.
  std::size_t claim_for_whole(std::size_t bytes) const;
  // Errors for one that cannot be.
  std::string too_large(std::string_view what) const;
  std::string reply_too_large() const { return too_large("reply") + ". The command has run"; }

 private:
  friend class Claim;
  static constexpr std::size_t least_share = 4 << 10;

  static std::size_t unused(std::size_t size) { return size - std::min(size, bytes_in_transit); }
  // Bytes that have come since they were claimed count twice, which pays for their copies.
  std::size_t used() const { return bytes_in_transit + claimed_; }
  std::size_t free() const { return size_ - std::min(size_, used()); }

  void take(Claim& claim);
  void on_timer();
  void tend();
  void read_limit();
  void divide(Time now);
  void grant(Time now);
  void press(Time now);
  std::size_t unlisted() const;

  net::Loop& loop_;
  const config::Settings& settings_;
  Holders& holders_;
  Figures& figures_;
  Room room_;
  config::MemoryShares shares_;

  std::size_t size_ = 0;
  std::size_t goal_ = 0;         // what size_ is to be, when the cache has made room
  std::size_t most_ = SIZE_MAX;  // what it could be with no cache
  std::size_t least_other_ = 0;  // of the memory that is neither cache nor buffers
  std::size_t claimed_ = 0;
  boost::intrusive::list<Claim, boost::intrusive::constant_time_size<false>> waiting_;
  Time stuck_since_ = never;  // the first claim has waited, or the budget been overdrawn
  net::WaitList paused_;
  Time paused_since_ = never;
  Time tended_ = long_ago;
  Time divided_ = long_ago;
  Time looked_ = long_ago;
  Time trimmed_ = long_ago;
  Time busy_ = long_ago;
  bool is_cache_squeezed_ = false;

  Gauge limit_figure_;

  MemoryUse cache_;
  MemoryUse buffers_;
  MemoryUse other_;
  Counter waits_;
  Counter refusals_;
  net::Task task_;
  net::Timer timer_;
};

}  // namespace nearside::memory
