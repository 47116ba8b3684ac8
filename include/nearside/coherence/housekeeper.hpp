// Gives the store's background work its turns.
#pragma once

#include "nearside/cache/store.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::core {

class Housekeeper {
 public:
  Housekeeper(net::Loop& loop, cache::Store& store, const upstream::Topology& topology);

  void limit_cache(std::size_t bytes);

 private:
  void on_tick();
  void work();

  net::Loop& loop_;
  cache::Store& store_;
  const upstream::Topology& topology_;
  std::size_t ceiling_ = SIZE_MAX;
  net::Task task_;
  net::Timer timer_;
};

}  // namespace nearside::core
