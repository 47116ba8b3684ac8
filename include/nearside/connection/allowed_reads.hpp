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
  AllowedReads() = default;
  explicit AllowedReads(std::string_view access);  // the reply to ACL GETUSER

  // True if it is the first of its kind: this command, on a key that matches just these patterns.
  bool add(std::uint16_t command, std::string_view key);

 private:
  std::vector<std::string> patterns_;  // of the user and all its selectors
  absl::flat_hash_set<std::uint64_t> kinds_;
};

}  // namespace nearside::upstream
