// What is kept on disk: the write-behind log, the snapshot and the disk tier. It adds CACHE.DRAIN
// and CACHE.SNAPSHOT.
#pragma once

#include <memory>

#include "nearside/invalidation/pruner.hpp"

namespace nearside::durable {

class Service {
 public:
  // Throws if the log cannot be opened.
  Service(core::Proxy& proxy, invalidation::Pruner& pruner, rules::TtlPolicy& ttls);
  ~Service();

  // Each is null unless its setting is given.
  core::Stage* write_behind();
  core::Stage* snapshot();

  std::string format_health() const;  // lines of CACHE.HEALTH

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
