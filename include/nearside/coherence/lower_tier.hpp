// A slower place for the entries that memory has evicted.
#pragma once

#include <optional>

#include "nearside/cache/entry.hpp"
#include "nearside/net/loop.hpp"

namespace nearside::core {

class LowerTier {
 public:
  // It must not use the store.
  virtual void on_evicted(const cache::Entry& entry) = 0;
  virtual void erase(std::uint64_t name_hash) = 0;
  virtual void clear(std::optional<cache::Scope> scope) = 0;
  virtual bool has(std::string_view name, cache::Scope scope) const = 0;
  // False if it has no such entry. Otherwise the task runs when that is back in memory, or lost.
  virtual bool fetch(const cache::Key& key, Time now, net::Task& task) = 0;

 protected:
  ~LowerTier() = default;
};

}  // namespace nearside::core
