// Carries all connections to one Redis, and can cut, freeze or delay any one of them.
#pragma once

#include <atomic>
#include <list>
#include <mutex>
#include <thread>

#include "nearside/base/clock.hpp"
#include "support/conn.hpp"

namespace nearside::test {

// Damages what passes, in place, to show that the checker notices.
using Sabotage = std::function<void(std::string& bytes)>;

class Wire {
 public:
  // Known from its first bytes. The tests' own connections and the sentinels' are `other`.
  enum class Use : std::uint8_t { unknown, sidecar, tracking, replication, other };

  Wire(net::Descriptor near, net::Descriptor far, const Sabotage& sabotage);
  ~Wire();

  Use use() const { return use_; }
  bool has_ended() const { return pumps_ < 2; }
  void cut();
  void freeze(bool frozen);  // nothing passes, not even a close
  void delay(Duration each_read) { delay_ = each_read; }

 private:
  void pump(int from, int to);
  void note_use(std::string_view bytes);

  net::Descriptor near_;
  net::Descriptor far_;
  const Sabotage& sabotage_;
  std::atomic<Use> use_ = Use::unknown;
  std::atomic<bool> frozen_ = false;
  std::atomic<Duration> delay_{};
  std::atomic<int> pumps_ = 2;
  std::jthread there_;
  std::jthread back_;
};

class Wires {
 public:
  Wires(int redis_port, Sabotage sabotage);
  ~Wires();

  int port() const { return net::local_address(listener_.get()).port; }
  std::vector<std::shared_ptr<Wire>> in_use_for(Wire::Use use);
  void point_at(int redis_port) { redis_port_ = redis_port; }  // for new connections

 private:
  void accept_all();

  std::atomic<int> redis_port_;

  Sabotage sabotage_;
  net::Descriptor listener_ = listen_on_loopback();
  std::mutex mutex_;
  std::list<std::shared_ptr<Wire>> wires_;
  std::jthread acceptor_;
};

}  // namespace nearside::test
