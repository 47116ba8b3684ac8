// How much memory the process may take, and how much it has taken, as the kernel sees it.
#pragma once

#include "nearside/base/clock.hpp"
#include "nearside/net/cgroup.hpp"
#include "nearside/net/descriptor.hpp"

namespace nearside::memory {

class Room {
 public:
  explicit Room(const std::filesystem::path& root = "/");  // where /proc and /sys are found

  std::size_t resident() const;
  // Reads the cgroup's files, which takes some tens of microseconds.
  void look_at_cgroup();
  std::size_t cgroup_limit() const { return cgroup_limit_; }  // SIZE_MAX if there is none
  // That limit, less what other processes and the kernel's buffers take of it.
  std::size_t left_by_cgroup() const { return left_by_cgroup_; }

  // Much of the program's and its libraries' code is resident only because starting up touched it.
  // This unmaps it all; what is still needed comes back from the kernel's page cache.
  static void shed_code();

 private:
  net::Cgroup cgroup_;
  net::Descriptor statm_;
  std::size_t cgroup_limit_ = SIZE_MAX;
  std::size_t left_by_cgroup_ = SIZE_MAX;
};

}  // namespace nearside::memory
