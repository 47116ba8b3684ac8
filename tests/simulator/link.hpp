// One simulated TCP connection, with the habits of Linux that Nearside depends on: buffers that
// fill, half-closes, resets, and keep-alive.
#pragma once

#include <array>

#include "nearside/config/address.hpp"
#include "simulator/world.hpp"

namespace nearside::sim {

// A process on the network.
struct Host {
  std::string name;
  // Its clock is ahead of the world's by the work that it has just done.
  Time busy_until = long_ago;

  Time now() const { return std::max(busy_until, sim::now()); }
};

struct Weather {
  Duration latency = std::chrono::microseconds(20);  // each way
  Duration jitter{};                                 // on top of that, at most
  std::size_t splits = 0;        // one write in this many arrives in two parts; 0 for none
  std::size_t short_writes = 0;  // the same, for one of which only a part is taken
  std::size_t buffer = 2 << 20;  // each of the kernel's two
};

// Redis's figures of its memory are all that differs between two runs of a seed. Bytes with such
// figures are never split, since their length would decide what arrives first.
bool has_memory_figures(std::string_view bytes);

class Link : public std::enable_shared_from_this<Link> {
 public:
  enum Side : std::uint8_t { caller, callee };

  // What one side does with it.
  class End {
   public:
    std::string_view unread() const;
    void consume(std::size_t count);
    bool has_hung_up() const { return error_ != 0 || peer().has_finished_; }
    bool is_readable() const { return !unread().empty() || has_hung_up(); }
    int error() const { return error_; }

    std::size_t room() const;
    bool is_writable() const { return error_ != 0 || room() >= send_buffer_ / 3; }
    std::size_t send(std::string_view bytes);  // nothing after an error
    std::size_t send_all_that_fits(std::string_view bytes);
    bool is_retransmitting() const;
    void limit_buffers(std::size_t bytes) { send_buffer_ = receive_buffer_ = bytes; }

    void end_writing();
    void close();
    bool is_closed() const { return is_closed_; }

    const std::string& host() const { return host_name_; }
    const config::Address& address() const { return address_; }
    const End& peer() const { return link_->ends_[1 - side_]; }

    bool aborts_on_close = false;     // then what a stall holds back never arrives
    std::function<void()> on_change;  // it may have become readable or writable

   private:
    friend class Link;

    End& peer() { return link_->ends_[1 - side_]; }
    void dispatch();
    void travel(Duration later, std::function<void()> arrive);
    void notify() const;
    void fail(int error);

    Link* link_ = nullptr;
    Side side_ = caller;
    const Host* host_ = nullptr;  // until it is closed
    std::string host_name_;
    config::Address address_;
    std::size_t send_buffer_ = 0;
    std::size_t receive_buffer_ = 0;

    // What it has sent, from the first byte that may be unread. The counts are places in that.
    std::string sent_;
    std::size_t dropped_ = 0;  // from its front; only `arrived_` and `dispatched_` count these
    std::size_t read_ = 0;
    std::size_t arrived_ = 0;
    std::size_t dispatched_ = 0;
    bool is_finishing_ = false;
    bool has_sent_finish_ = false;
    bool has_finished_ = false;  // its peer knows
    bool is_closed_ = false;
    bool has_aborted_ = false;
    int error_ = 0;

    Time last_arrival_ = long_ago;
    Time stalled_until_ = long_ago;
    Time stalled_since_ = never;
    std::vector<std::function<void()>> held_;
  };

  struct Party {
    const Host* host;
    config::Address address;
  };
  Link(const Party& from, const Party& to, const Weather& its_weather, Random random);

  End& end(Side side) { return ends_[side]; }
  std::shared_ptr<End> share(Side side) { return {shared_from_this(), &ends_[side]}; }
  bool is_open() const;  // at both ends
  Time last_used() const { return last_used_; }

  // Nothing that this side sends arrives before then. A later call may set an earlier time.
  void stall(Side from, Time until);
  std::string_view on_its_way(Side from) const;
  void deliver(Side from, std::size_t count);  // of that, at once
  // Loses all from now on, and tells nobody. Keep-alive finds out after half a minute.
  void go_silent();
  void reset();  // at both ends, at once

  Weather weather;
  // Sees all that is sent, and may change it.
  std::function<void(Side from, std::span<char> bytes)> tap;

 private:
  void release(Side from);

  Random random_;
  std::array<End, 2> ends_;
  bool is_silent_ = false;
  Time last_used_ = long_ago;
};

using Socket = std::shared_ptr<Link::End>;

}  // namespace nearside::sim
