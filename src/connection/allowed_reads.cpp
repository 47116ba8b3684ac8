#include "nearside/connection/allowed_reads.hpp"

#include <absl/strings/str_split.h>

#include "nearside/base/hash.hpp"
#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::upstream {

// Redis 7 gives "~a* %R~b*". Redis 6 gives an array of bare patterns.
AllowedReads::AllowedReads(std::string_view access) {
  std::vector<std::string_view> selectors = resp::elements_of(resp::field_of(access, "selectors"));
  has_selectors_ = !selectors.empty();
  selectors.push_back(access);
  for (const std::string_view selector : selectors) {
    for (const std::string_view keys : resp::scalars_of(resp::field_of(selector, "keys"))) {
      const std::vector<std::string> words = absl::StrSplit(std::string(keys), ' ');
      for (const std::string& word : words) patterns_.push_back(word.substr(word.find('~') + 1));
    }
  }
}

AllowedReads::Kind AllowedReads::add(std::uint16_t command, std::string_view key,
                                     bool has_other_keys) {
  std::uint64_t kind = command;
  for (const std::string& pattern : patterns_) {
    if (glob_matches(pattern, key)) kind = hash_bytes(pattern, kind);
  }
  if (kind == command && !patterns_.empty()) return Kind::forbidden;
  // One selector must allow all keys of a command.
  const bool is_new = kinds_.insert(kind).second || (has_other_keys && has_selectors_);
  return is_new ? Kind::doubtful : Kind::known;
}

}  // namespace nearside::upstream
