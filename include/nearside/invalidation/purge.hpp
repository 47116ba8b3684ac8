// Deletes keys, and through the index all that depends on them, a batch at a time.
//
// A member leaves its index only when its key and all that depends on it are gone. So whoever finds
// an index empty may return at once, and after a failure the same call finds what is left.
#pragma once

#include <map>

#include "index_scan.hpp"

namespace nearside::invalidation {

// How the error for a chain that is too long begins.
inline constexpr std::string_view too_deep = "ERR nearside: DEPENDS:";

// Its coroutines throw core::JobError.
class Purge {
 public:
  // `purged` counts the keys of all purges.
  Purge(core::Job& job, Counter& purged) : job_(job), purged_(purged) {}

  core::Job& job() const { return job_; }
  std::int64_t deleted() const { return deleted_; }

  void drop_local_values(std::span<const std::string> keys);

  // A lease could turn into its key, so it goes first.
  net::Async<> revoke(std::span<const std::string> keys);
  net::Async<> send_to_index(const Commands& commands);

  // Not their dependents; but first their names under fallback_prefix, which would show through.
  net::Async<> unlink(std::span<const std::string> keys);
  net::Async<> unlink_older(std::span<const std::string> keys);
  net::Async<> unlink_exactly(std::span<const std::string> keys);

  net::Async<> drain(Strings indexes);
  net::Async<> drain_dependents(std::span<const std::string> keys);

  // For the replies to a search for dependents. A login that may not use the index has none.
  bool check_access(const core::Job::Replies& replies);

 private:
  // The dependents of one batch of keys, on the way down a chain.
  struct Level {
    std::vector<IndexScan> scans;
    std::size_t first_held = 0;
  };

  net::Async<std::vector<Member>> read_page(std::vector<IndexScan>& scans);
  net::Async<> remove(std::vector<Member> members);
  net::Async<std::vector<bool>> find_parents(std::span<const std::string> keys);
  net::Async<> leave_level();
  net::Async<> release(std::vector<Verdict> verdicts);

  core::Job& job_;
  Counter& purged_;
  std::int64_t deleted_ = 0;
  bool is_index_denied_ = false;

  std::vector<Level> levels_;
  std::vector<Member> held_;                 // deleted, but their dependents may not be
  std::map<std::string, std::size_t> open_;  // those members' keys, with the level below each
  std::size_t cycle_start_ = SIZE_MAX;       // the highest level that a deeper one has led back to
};

}  // namespace nearside::invalidation
