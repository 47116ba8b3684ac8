// An eviction policy only orders entries, in constant time. The store owns them and finds them.
//
// Several policies can share one budget, so none has a capacity of its own: each takes what it
// holds when it is asked for a victim to be its size.
#pragma once

#include <memory>

#include "nearside/cache/arena.hpp"
#include "nearside/config/settings.hpp"

namespace nearside::cache {

class Policy {
 public:
  virtual ~Policy() = default;

  virtual void on_insert(Entry& entry) = 0;
  virtual void on_hit(Entry& entry) = 0;
  virtual void on_erase(Entry& entry) = 0;

  // The entry to evict, which the store then erases. There must be at least one.
  virtual Entry& choose_victim() = 0;

  // The memory that the policy holds outside the entries.
  virtual std::size_t overhead() const { return 0; }
};

// Size is worth weighing only if it is bytes that are limited, and not the number of entries.
std::unique_ptr<Policy> make_policy(config::Policy policy, Arena& arena, bool weighs_size = true);

}  // namespace nearside::cache
