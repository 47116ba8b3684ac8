// Gives the store's background work its turns, and shrinks the cache before the kernel would kill
// the process for its cgroup's sake.
#pragma once

#include "nearside/cache/store.hpp"
#include "nearside/net/cgroup.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::core {

class Housekeeper {
 public:
  Housekeeper(net::Loop& loop, cache::Store& store, const upstream::Topology& topology);

 private:
  void on_tick();
  void work();
  void fit_cgroup();

  net::Loop& loop_;
  cache::Store& store_;
  const upstream::Topology& topology_;
  net::Cgroup cgroup_;
  Time next_cgroup_check_ = long_ago;
  bool is_squeezed_ = false;
  net::Task task_;
  net::Timer timer_;
};

// The most that the cache may hold, given what it holds now.
std::size_t ceiling_for(const net::Cgroup::Room& room, std::size_t held);

}  // namespace nearside::core
