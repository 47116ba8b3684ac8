// What outlives the process: the write-behind log and the snapshot. It adds CACHE.DRAIN and
// CACHE.SNAPSHOT.
#pragma once

#include <memory>

#include "nearside/invalidation/pruner.hpp"

namespace nearside::durable {

class Service {
 public:
  // Throws if the log cannot be opened.
  Service(proxy::Proxy& proxy, invalidation::Pruner& pruner);
  ~Service();

  bool is_restored() const;
  bool is_drained();  // if not, it hurries

  // For when the loop has stopped. It runs that again, until the snapshot is saved and for up to a
  // second of draining.
  void finish();

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace nearside::durable
