// How much memory the process has taken and may take, as the kernel sees it, and ways to give some
// back.
#pragma once

#include "nearside/net/cgroup.hpp"
#include "nearside/net/descriptor.hpp"

namespace nearside::net {

class ProcessMemory {
 public:
  virtual std::size_t resident() const = 0;
  virtual bool is_all_ours() const = 0;  // not if a sanitizer keeps its own there
  virtual std::optional<Cgroup::Room> cgroup_room() const = 0;  // takes tens of microseconds

  // Blocks of this size or more are to go back to the system as soon as they are freed.
  virtual void keep_no_block_from(std::size_t bytes) = 0;
  virtual void give_back_freed() = 0;
  // Much of the program's and its libraries' code is resident only because starting up touched it.
  // This unmaps it all; what is still needed comes back from the kernel's page cache.
  virtual void shed_code() = 0;

 protected:
  ~ProcessMemory() = default;
};

class SystemMemory final : public ProcessMemory {
 public:
  explicit SystemMemory(const std::filesystem::path& root = "/");  // where /proc and /sys are found

  std::size_t resident() const override;
  bool is_all_ours() const override;
  std::optional<Cgroup::Room> cgroup_room() const override { return cgroup_.room(); }
  void keep_no_block_from(std::size_t bytes) override;
  void give_back_freed() override;
  void shed_code() override;

 private:
  Cgroup cgroup_;
  Descriptor statm_;
};

}  // namespace nearside::net
