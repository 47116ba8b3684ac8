// An eviction policy only orders entries. The store owns them and finds them.
#pragma once

#include <memory>

#include "nearside/cache/entry.hpp"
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
  virtual std::size_t overhead() const = 0;
};

std::unique_ptr<Policy> make_policy(config::Policy policy);

}  // namespace nearside::cache
