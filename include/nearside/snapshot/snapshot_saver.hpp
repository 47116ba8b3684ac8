// Writes the cache's entries to the snapshot, a slice at a time.
#pragma once

#include "nearside/net/worker.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::snapshot {

class SnapshotSaver {
 public:
  explicit SnapshotSaver(core::Proxy& proxy);

  // Gives the number of entries. Throws core::JobError.
  net::Async<std::size_t> save(core::Job& job);

 private:
  net::Async<std::size_t> write_file(core::Job& job);

  core::Proxy& proxy_;
  bool is_busy_ = false;
  net::WaitList waiting_;
  net::Worker worker_;
};

}  // namespace nearside::snapshot
