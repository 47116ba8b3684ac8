#include "nearside/invalidation/index_keys.hpp"

#include <vector>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/upstream/slot.hpp"

namespace nearside::invalidation {
namespace {

std::string in_bucket(std::size_t bucket, std::string_view kind, std::string_view name) {
  return fmt::format("{}{:02}}}:{}{}", own_prefix, bucket, kind, name);
}

std::size_t bucket_for(std::string_view name) {
  return static_cast<std::size_t>(upstream::slot_of(name)) % bucket_count;
}

// For each slot, the least positive number that hashes to it.
std::vector<unsigned> find_hash_tags() {
  std::vector<unsigned> tags(upstream::slot_count);
  std::size_t missing = tags.size();
  for (unsigned number = 1; missing > 0; ++number) {
    unsigned& tag = tags[static_cast<std::size_t>(upstream::slot_of(std::to_string(number)))];
    if (tag != 0) continue;
    tag = number;
    --missing;
  }
  return tags;
}

std::string beside(std::string_view key, std::string_view kind) {
  static const std::vector<unsigned> hash_tags = find_hash_tags();
  return fmt::format("{}{}}}:{}:{}", own_prefix,
                     hash_tags[static_cast<std::size_t>(upstream::slot_of(key))], kind, key);
}

}  // namespace

std::string tag_index(std::string_view tag) {
  return in_bucket(bucket_for(tag), "tag:", tag);
}

std::string dependents_index(std::string_view key) {
  return in_bucket(bucket_for(key), "dep:", key);
}

std::size_t bucket_of(std::string_view index) {
  const auto digit = [&](std::size_t at) { return static_cast<std::size_t>(index[at] - '0'); };
  return 10 * digit(own_prefix.size()) + digit(own_prefix.size() + 1);
}

std::string agenda_key(std::size_t bucket) {
  return in_bucket(bucket, "agenda", "");
}

std::string dependents_pattern(std::size_t bucket, std::string_view pattern) {
  return in_bucket(bucket, "dep:", pattern);
}

std::string claim_key(std::string_view key) {
  return beside(key, "claim");
}

std::string lease_key(std::string_view key) {
  return beside(key, "lease");
}

std::string life_key(std::string_view key) {
  return beside(key, "life");
}

std::string companions_pattern(std::string_view pattern) {
  return fmt::format("{}*}}:l*:{}", own_prefix, pattern);
}

std::optional<std::string_view> key_of_companion(std::string_view name) {
  if (!is_own_key(name)) return std::nullopt;
  name.remove_prefix(std::min(name.size(), name.find('}')));
  for (const std::string_view kind : {"}:lease:", "}:life:"}) {
    if (name.starts_with(kind)) return name.substr(kind.size());
  }
  return std::nullopt;
}

bool is_own_key(std::string_view key) {
  return key.starts_with(own_prefix);
}

bool is_index(std::string_view key) {
  return key.size() > own_prefix.size() + 2 && bucket_of(key) < bucket_count &&
         is_index_in(bucket_of(key), key);
}

bool is_index_in(std::size_t bucket, std::string_view key) {
  return key.starts_with(in_bucket(bucket, "tag:", "")) ||
         key.starts_with(in_bucket(bucket, "dep:", ""));
}

}  // namespace nearside::invalidation
