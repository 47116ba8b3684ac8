// A Nearside process in the simulated world: the real code, on the simulated runtime.
#pragma once

#include "nearside/app/sidecar.hpp"
#include "simulator/runtime.hpp"
#include "support/program.hpp"

namespace nearside::sim {

class Sidecar final : public test::Program, private net::ProcessMemory {
 public:
  // Its name must be new. It reads its settings' files from the real disk.
  Sidecar(const std::string& name, config::Sources sources, net::Disk& disk);
  Sidecar(const Sidecar&) = delete;
  Sidecar& operator=(const Sidecar&) = delete;
  ~Sidecar() override;

  std::string output() const override { return machine_.output(); }
  bool has_exited() override { return actor_.is_done(); }
  int wait() override;
  void signal(int number) override;
  // What it has counted itself, on top of a fixed size for the program.
  std::size_t peak_memory() const override { return peak_memory_; }

  void crash();  // it may be called from inside the process, which then ends after this event
  void stall_disk(Time until) { kernel_.disk_stalled_until = until; }
  const std::string& name() const { return kernel_.host.name; }
  std::size_t bytes_in_transit() const { return actor_.its_ambient().bytes_in_transit; }

 private:
  void run(config::Sources sources);

  std::size_t resident() const override;
  bool is_all_ours() const override { return true; }
  std::optional<net::Cgroup::Room> cgroup_room() const override { return std::nullopt; }
  void keep_no_block_from(std::size_t /*bytes*/) override {}
  void give_back_freed() override {}
  void shed_code() override {}

  Kernel kernel_;
  SimulatedMachine machine_;
  app::Sidecar* sidecar_ = nullptr;  // while it runs
  std::size_t peak_memory_ = 0;
  int exit_code_ = 0;
  Actor actor_;
};

}  // namespace nearside::sim
