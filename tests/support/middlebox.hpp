// Stands between its clients and a real Redis, as a load balancer, a slow link or a firewall would.
#pragma once

#include <atomic>
#include <list>
#include <thread>

#include "support/servers.hpp"

namespace nearside::test {

class Middlebox {
 public:
  explicit Middlebox(int redis_port);
  Middlebox(const Middlebox&) = delete;
  Middlebox& operator=(const Middlebox&) = delete;
  ~Middlebox();

  std::string url() const { return "redis://" + net::local_address(listener_.get()).to_string(); }

  void point_at(int redis_port) { redis_port_ = redis_port; }  // for new connections
  // A connection's replies stop for as long as this is set, once it has carried that many bytes of
  // them.
  void stall_after(std::size_t bytes) { stall_after_ = bytes; }
  std::size_t stalled() const { return stalled_; }
  // A connection on which nothing has moved for this long swallows all that follows.
  void forget_after(Duration idle) { forget_after_ = idle; }
  void delay_replies(Duration delay) { delay_ = delay; }
  std::size_t accepted() const { return accepted_; }

 private:
  struct Pair {
    net::Descriptor near;
    net::Descriptor far;
    std::atomic<Time> moved = read_clock();
    std::atomic<bool> is_forgotten = false;
    std::jthread there = {};
    std::jthread back = {};
  };

  void accept_all();
  void pump(Pair& pair, bool is_back);

  net::Descriptor listener_ = listen_on_loopback();
  std::atomic<int> redis_port_;
  std::atomic<std::size_t> stall_after_ = SIZE_MAX;
  std::atomic<std::size_t> stalled_ = 0;
  std::atomic<Duration> forget_after_ = Duration(std::chrono::hours(1));
  std::atomic<Duration> delay_ = Duration::zero();
  std::atomic<std::size_t> accepted_ = 0;
  std::list<Pair> pairs_;
  std::jthread acceptor_;
};

}  // namespace nearside::test
