// The kinds of read that Redis has allowed a user, under rights that were last seen unchanged.
//
// A right can come and go between two looks at ACL GETUSER. What was cached meanwhile would then be
// served for good. So a read of a new kind calls for a look at once.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include <absl/container/flat_hash_set.h>

namespace nearside::upstream {

class AllowedReads {
 public:
  // A read's kind is its command, and the set of the user's patterns that its key matches.
  enum class Kind : std::uint8_t {
    known,
    doubtful,   // it is new, or Redis judges it by more than its kind
    forbidden,  // by the rights as last seen, so they have changed
  };

  AllowedReads() = default;
  explicit AllowedReads(std::string_view access);  // the reply to ACL GETUSER; empty if unknown

  Kind add(std::uint16_t command, std::string_view key, bool has_other_keys);

 private:
  std::vector<std::string> patterns_;  // of the user and all its selectors; empty if unknown
  bool has_selectors_ = false;
  absl::flat_hash_set<std::uint64_t> kinds_;
};

}  // namespace nearside::upstream
