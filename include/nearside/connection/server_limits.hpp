// What Nearside knows of a node's own limits. Each is asked for only while it matters.
#pragma once

#include "nearside/base/clock.hpp"

namespace nearside::upstream {

class Connection;

class ServerLimits {
 public:
  // How many bytes of replies Redis lets one connection have waiting. SIZE_MAX if no limit is
  // known.
  std::size_t output() const { return output_; }
  void refresh_output(Connection& connection, Time now);
  // Redis closed a connection that was due this much. If it will not tell its limit, that is a
  // hint.
  void note_close(std::size_t expected_bytes);

  // Whether Redis has a maxmemory, and makes room by how recently or how often keys are used.
  bool evicts_by_use() const { return evicts_by_use_; }
  void refresh_eviction(Connection& connection, Time now);

 private:
  std::size_t output_ = SIZE_MAX;
  bool is_output_told_ = false;
  Time output_due_ = long_ago;
  bool evicts_by_use_ = false;
  Time eviction_due_ = long_ago;
};

}  // namespace nearside::upstream
