// How much memory the process's cgroup leaves it.
#pragma once

#include "nearside/net/process_memory.hpp"

namespace nearside::memory {

class Room {
 public:
  explicit Room(const net::ProcessMemory& process) : process_(process) { look_at_cgroup(); }

  void look_at_cgroup();
  std::size_t cgroup_limit() const { return cgroup_limit_; }  // SIZE_MAX if there is none
  // That limit, less what other processes and the kernel's buffers take of it.
  std::size_t left_by_cgroup() const { return left_by_cgroup_; }

 private:
  const net::ProcessMemory& process_;
  std::size_t cgroup_limit_ = SIZE_MAX;
  std::size_t left_by_cgroup_ = SIZE_MAX;
};

}  // namespace nearside::memory
