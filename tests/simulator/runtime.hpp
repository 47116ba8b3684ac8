// Nearside's runtime in the simulated world. Its loop must run in an Actor.
#pragma once

#include <deque>

#include "nearside/net/runtime.hpp"
#include "simulator/network.hpp"

namespace nearside::sim {

// What a runtime shares with whoever runs its process.
struct Kernel {
  Host host;
  net::Disk& disk;
  net::ProcessMemory& memory;
  Random random;
  std::function<void()> after_event = {};

  bool is_frozen = false;
  bool is_dead = false;                // its loop then throws Actor::Cancelled
  Time disk_stalled_until = long_ago;  // no thread's work is done before then
  std::deque<net::Runtime::Work> events = {};
  Bell bell = {};

  void post(net::Runtime::Work work) {
    events.push_back(std::move(work));
    bell.ring();
  }
};

class Runtime final : public net::Runtime {
 public:
  explicit Runtime(Kernel& kernel) : kernel_(kernel) {}
  Runtime(const Runtime&) = delete;
  Runtime& operator=(const Runtime&) = delete;
  ~Runtime() override;

  void run_one() override;
  void post_end_of_pass() override;
  void set_alarm(Duration delay) override { alarm_.set(kernel_.host.now() + delay); }
  void post(Work work) override { kernel_.post(std::move(work)); }
  std::unique_ptr<Thread> start_thread() override;
  std::unique_ptr<net::Listener> listen(const config::Address& address, std::string refusal,
                                        std::function<void(net::Socket)> accepted) override;
  std::shared_ptr<void> connect(const config::Address& address, Connected done) override;
  void look_up(const config::Address& address, std::function<void(net::Found)> done) override;
  SendDatagram open_datagrams(const config::Address& address) override;
  net::Disk& disk() override { return kernel_.disk; }
  net::ProcessMemory& memory() override { return kernel_.memory; }

 private:
  class Listener;
  net::Socket wrap(Socket socket);

  Kernel& kernel_;
  Alarm alarm_{[this] { post([this] { ring(); }); }};
};

}  // namespace nearside::sim
