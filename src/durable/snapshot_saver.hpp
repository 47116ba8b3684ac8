// Writes the cache's entries to the snapshot, a slice at a time.
#pragma once

#include "nearside/net/worker.hpp"
#include "nearside/proxy/jobs.hpp"

namespace nearside::durable {

class SnapshotSaver {
 public:
  explicit SnapshotSaver(proxy::Proxy& proxy);

  // Gives the number of entries. Throws proxy::JobError.
  net::Async<std::size_t> save(proxy::Agent& agent);

 private:
  net::Async<std::size_t> write_file(proxy::Agent& agent);

  proxy::Proxy& proxy_;
  bool is_busy_ = false;
  net::WaitList waiting_;
  net::Worker worker_;
};

}  // namespace nearside::durable
