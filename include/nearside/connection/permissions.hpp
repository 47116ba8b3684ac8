// What a user may do, as one reply to ACL GETUSER tells it.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include <absl/container/flat_hash_set.h>

namespace nearside::upstream {

class Permissions {
 public:
  // A read's kind is its command, and the set of the user's patterns that its key matches.
  enum class Read : std::uint8_t {
    known,
    doubtful,   // its kind is new, or Redis judges it by more than its kind
    forbidden,  // by these rights, so they have changed
  };

  Permissions() = default;  // unknown
  explicit Permissions(std::string_view reply);
  static Permissions without_acl();  // of the default user, on a server that has no others

  const std::string& reply() const { return reply_; }  // empty if Redis has given none

  // Whether the user may run every command on the same keys. The next three are false otherwise.
  bool is_unrestricted() const { return is_unrestricted_ && !is_in_doubt_; }
  bool sees_all_keys() const { return is_unrestricted() && reads_all_keys_; }
  bool may_read(std::string_view key) const;
  bool may_do_all_to(std::string_view key) const;
  void set_doubt(bool is_in_doubt) { is_in_doubt_ = is_in_doubt; }

  // For a read that Redis has allowed. A right can come and go between two looks, and what was
  // cached meanwhile would be served for good. So any read but a known one calls for a look now.
  Read note_read(std::uint16_t command, std::string_view key, bool has_other_keys);

 private:
  struct Pattern {
    std::string glob;
    bool reads = true;
    bool writes = true;

    bool matches(std::string_view key) const;
  };

  void add_patterns(std::string_view keys);

  std::string reply_;
  std::vector<Pattern> patterns_;  // of the user and all its selectors
  bool has_selectors_ = false;
  bool is_unrestricted_ = false;
  bool reads_all_keys_ = false;
  bool is_in_doubt_ = false;
  absl::flat_hash_set<std::uint64_t> kinds_;
};

}  // namespace nearside::upstream
