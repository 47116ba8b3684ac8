#include "nearside/connection/permissions.hpp"

#include <algorithm>

#include <absl/strings/str_split.h>

#include "nearside/base/hash.hpp"
#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::upstream {

bool Permissions::Pattern::matches(std::string_view key) const {
  return glob == "*" || glob_matches(glob, key);
}

Permissions::Permissions(std::string_view reply) : reply_(reply) {
  add_patterns(resp::field_of(reply, "keys"));
  for (const std::string_view selector : resp::elements_of(resp::field_of(reply, "selectors"))) {
    has_selectors_ = true;
    add_patterns(resp::field_of(selector, "keys"));
  }
  const std::string_view databases = resp::field_of(reply, "databases");  // from Valkey 9.1 on
  is_unrestricted_ = resp::text_of(resp::field_of(reply, "commands")) == "+@all" &&
                     (databases.empty() || resp::text_of(databases) == "alldbs") && !has_selectors_;
  reads_all_keys_ = std::ranges::any_of(
      patterns_, [](const Pattern& pattern) { return pattern.reads && pattern.glob == "*"; });
}

Permissions Permissions::without_acl() {
  Permissions all;
  all.patterns_.push_back({"*"});
  all.is_unrestricted_ = all.reads_all_keys_ = true;
  return all;
}

// Redis 6 gives an array of bare patterns. Redis 7 gives "~a* %R~b* %W~c*".
void Permissions::add_patterns(std::string_view keys) {
  if (!keys.starts_with('$')) {
    for (const std::string_view bare : resp::elements_of(keys))
      patterns_.push_back({std::string(resp::text_of(bare))});
    return;
  }
  const std::vector<std::string> words =
      absl::StrSplit(std::string(resp::text_of(keys)), ' ', absl::SkipEmpty());
  for (const std::string& word : words) {
    patterns_.push_back(
        {word.substr(word.find('~') + 1), !word.starts_with("%W~"), !word.starts_with("%R~")});
  }
}

bool Permissions::may_read(std::string_view key) const {
  return is_unrestricted() && std::ranges::any_of(patterns_, [&](const Pattern& pattern) {
           return pattern.reads && pattern.matches(key);
         });
}

bool Permissions::may_do_all_to(std::string_view key) const {
  return is_unrestricted() && std::ranges::any_of(patterns_, [&](const Pattern& pattern) {
           return pattern.reads && pattern.writes && pattern.matches(key);
         });
}

Permissions::Read Permissions::note_read(std::uint16_t command, std::string_view key,
                                         bool has_other_keys) {
  std::uint64_t kind = command;
  for (const Pattern& pattern : patterns_) {
    if (pattern.matches(key)) kind = hash_bytes(pattern.glob, kind);
  }
  if (kind == command && !patterns_.empty()) return Read::forbidden;
  // One selector must allow all keys of a command.
  const bool is_new = kinds_.insert(kind).second || (has_other_keys && has_selectors_);
  return is_new ? Read::doubtful : Read::known;
}

}  // namespace nearside::upstream
