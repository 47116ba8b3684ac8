// Keeps the process inside limits.memory, or its cgroup's limit.
//
// Requests and replies on their way share one budget. While it is less than half full, each
// connection reads a share of what is free. After that memory is *tight*: all but a tiny request
// needs a claim before it is read, and waits for that in the kernel, where it takes none of the
// process's memory.
//
// Claims cannot wait for each other for ever. Those that depend on nobody's good will have room
// that the others cannot take. One request at a time, the *finisher*, may go beyond the budget, so
// that half-read requests cannot hold all of it.
//
// If claims wait in vain, the budget grows at the cache's cost. When the cache has nothing left to
// give, clients that do not move must give up what they hold.
#pragma once

#include <array>

#include <boost/intrusive/list.hpp>

#include "nearside/base/charge.hpp"
#include "nearside/base/figures.hpp"
#include "nearside/config/memory_shares.hpp"
#include "nearside/memory/room.hpp"
#include "nearside/net/loop.hpp"

namespace nearside::memory {

// What a client may always send, so that hits, logins and CACHE.HEALTH never wait for memory.
inline constexpr std::size_t tiny = 256;
// From this size on, a request or a reply always needs a claim, or passes in pieces.
inline constexpr std::size_t large = 32 << 10;

// About what is kept for each key of a command that is under way.
inline constexpr std::size_t cost_of_key = 256;

class Budget;

// What a claim is for. Each purpose has a queue of its own, and they are served in this order.
enum class Purpose : std::uint8_t {
  lane,     // a reply that all clients wait behind
  shared,   // a reply on a lane for several clients; it is refused unless room comes soon
  begun,    // the rest of a request that is already partly held
  request,  // a request of which more must come from its client
  reply,    // what is held until a client reads it
  loan,     // for a client that writes before it reads. It may keep this for long.
  arrived,  // requests that lie whole in the kernel, or a reply that the kernel will take whole
  relay,    // bytes from Redis that their client's socket will take in this pass
};

// Room for bytes that are about to be held.
class Claim : public boost::intrusive::list_base_hook<
                  boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
 public:
  enum class Answer : std::uint8_t { granted, wait, refused };

  Claim() = default;
  Claim(const Claim&) = delete;
  Claim& operator=(const Claim&) = delete;
  ~Claim() { release(); }

  // For this many bytes in all. After `wait`, the task runs when it is time to ask again.
  Answer ask(Budget& budget, std::size_t bytes, net::Task& task, Purpose purpose = Purpose::reply);
  // So much of it is now in a Buffer, which counts itself.
  void note_held(std::size_t bytes);
  void release() {
    if (budget_ != nullptr) give_back();
  }

  bool is_waiting() const { return is_linked(); }
  std::size_t granted() const { return granted_; }
  Purpose purpose() const { return purpose_; }
  bool is_finisher() const;

 private:
  friend class Budget;
  void give_back();

  Budget* budget_ = nullptr;
  net::Task* task_ = nullptr;
  std::size_t granted_ = 0;
  std::size_t unused_ = 0;  // of that; the budget counts only this
  std::size_t wanted_ = 0;  // on top of that, while it waits
  Purpose purpose_ = Purpose::reply;
  bool is_refused_ = false;
};

class Budget {
 public:
  // What the budget can take memory back from.
  class Holders {
   public:
    virtual std::size_t cache_size() const = 0;
    virtual void limit_cache(std::size_t bytes) = 0;  // it shrinks a slice at a time
    // Frees about so much from clients that have not moved for a while: it passes their unfinished
    // requests on to Redis, or else closes them, largest first. False if there was none.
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
  bool is_tight() const { return used() > size_ / 2 || waiting_ > 0; }
  // Of one read without a claim, unless memory is tight.
  std::size_t read_size() const { return std::max(unused(size_ / 2) / 8, least_share); }
  bool is_overdrawn() const { return bytes_in_transit() > size_ + 2 * headroom(); }
  // Some claim has waited for a while, and no other of its purpose has been granted meanwhile.
  bool is_stuck(Purpose purpose) const;
  // For what all clients share, and so cannot be held to a share. If it must pause, the task runs
  // when it may take one more step.
  bool must_pause(net::Task& task);

  // Connections are not counted, but show in the resident size. These say when to look at that.
  void note_new_connection();
  void note_closed_connection() { has_freed_ = true; }
  bool has_room_for_connection() const { return !is_filled_; }

  // What to claim for a request or a reply of this size that is held whole.
  std::size_t claim_for_whole(std::size_t bytes) const;
  // Errors for one that cannot be.
  std::string too_large(std::string_view what) const;
  std::string reply_too_large() const { return too_large("reply") + ". The command has run"; }

 private:
  friend class Claim;
  static constexpr std::size_t least_share = 4 << 10;

  struct Line {
    boost::intrusive::list<Claim, boost::intrusive::constant_time_size<false>> claims;
    Time moved = never;  // when one was last served, or the first came
  };

  static std::size_t unused(std::size_t size) { return size - std::min(size, bytes_in_transit()); }
  std::size_t used() const { return bytes_in_transit() + claimed_; }
  // Beyond size_. It is only for what comes back without any client's help.
  std::size_t headroom() const { return std::min(size_, shares_.buffers()) / 8 + (128 << 10); }
  Line& line_of(Purpose purpose) { return lines_[static_cast<std::size_t>(purpose)]; }

  void take(Claim& claim);
  bool try_grant(Claim& claim, Time now);
  std::size_t room_for(const Claim& claim) const;
  bool fits(const Claim& claim, Time now);
  bool may_finish(const Claim& claim);
  void leave_line(Claim& claim);
  void refuse_first(Line& line, Time now);
  void grant(Time now);
  std::size_t most_wanted() const;
  Time stuck_since() const;

  void on_timer();
  void tend();
  void read_limit();
  void divide(Time now);
  void press(Time now);
  void give_back_to_system(Time now);
  std::size_t unlisted() const;

  net::Loop& loop_;
  const config::Settings& settings_;
  Holders& holders_;
  Figures& figures_;
  net::ProcessMemory& process_;
  Room room_{process_};
  config::MemoryShares shares_;

  std::size_t size_ = 0;
  std::size_t goal_ = 0;         // what size_ is to be, when the cache has made room
  std::size_t most_ = SIZE_MAX;  // what it could be with no cache
  std::size_t least_other_ = 0;  // of the memory that is neither cache nor buffers
  std::size_t peak_size_ = 0;    // size_, or a former one of which more than that is still in use
  std::size_t claimed_ = 0;      // and not yet in a Buffer
  std::size_t relayed_ = 0;      // the part of it that is for Purpose::relay
  std::size_t grants_ = 0;       // claims that hold anything
  std::size_t waiting_ = 0;
  std::array<Line, 8> lines_;
  const Claim* finisher_ = nullptr;
  Time overdrawn_since_ = never;
  Time eased_ = long_ago;  // no wait counts from before this
  net::WaitList paused_;
  Time paused_since_ = never;
  Time tended_ = long_ago;
  Time divided_ = long_ago;
  Time looked_ = long_ago;
  Time trimmed_ = long_ago;
  Time closed_ = long_ago;
  Time swept_ = long_ago;
  std::size_t trimmed_to_ = 0;  // the resident size, less the cache
  bool is_filled_ = false;      // by what is neither cache nor buffers
  bool has_freed_ = false;
  bool has_lane_waited_in_vain_ = false;  // so Purpose::shared does not wait, until one fits again
  bool has_shed_code_ = false;
  bool is_cache_squeezed_ = false;

  Gauge limit_figure_;

  MemoryUse cache_;
  MemoryUse buffers_;
  MemoryUse other_;
  Counter waits_;
  Counter refusals_;
  Gauge waiting_figure_;
  Alarm stalled_;
  net::Task task_;
  net::Timer timer_;
};

}  // namespace nearside::memory
