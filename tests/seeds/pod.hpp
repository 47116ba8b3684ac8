// One sidecar's place in a run: its address, settings and disk, which outlast its processes.
#pragma once

#include "seeds/history.hpp"
#include "seeds/peer.hpp"
#include "simulator/disk.hpp"
#include "simulator/sidecar.hpp"
#include "support/process.hpp"

namespace nearside::seeds {

class Pod {
 public:
  Pod(const Plan& plan, std::size_t index, std::string upstream, const config::Address& origin,
      History& history);

  void start();            // a new process; the last must have ended
  void change_settings();  // some that a reload applies, at random
  void stop();             // with SIGTERM, if it still runs

  // Which process serves now. No two have the same number.
  int via() const { return static_cast<int>(1000 * index_ + starts_); }
  const config::Address& address() const { return address_; }
  sim::Sidecar& process() const { return *process_; }
  sim::Disk& disk() { return disk_; }
  std::string log() const { return earlier_log_ + process_->output(); }
  std::map<std::string, std::int64_t> stats() const;  // none if it does not answer

  bool is_struck = false;  // by a fault, just now

 private:
  bool may_write() const { return index_ < plan_.sidecars; }
  std::string rules();
  void check_ended();

  const Plan& plan_;
  std::size_t index_;
  std::string upstream_;
  config::Address origin_;
  History& history_;
  sim::Random random_;
  config::Address address_;
  test::TempDir files_;
  sim::Disk disk_;
  std::unique_ptr<sim::Sidecar> process_;
  std::size_t starts_ = 0;
  std::string earlier_log_;
};

// An HTTP server for a loader. The value of each key is the key's own name.
class Origin {
 public:
  const config::Address& address() const { return door_.address(); }

 private:
  void serve();
  static void answer(sim::Line& call);

  sim::Door door_{"origin"};
  std::list<sim::Actor> calls_;
  sim::Actor server_{[this] { serve(); }};
};

}  // namespace nearside::seeds
