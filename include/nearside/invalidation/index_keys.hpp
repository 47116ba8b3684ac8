// The names of the tag index's keys in Redis. They are a stored format, described in docs/tags.md.
#pragma once

#include <cstddef>
#include <optional>
#include <string>

namespace nearside::invalidation {

inline constexpr std::string_view own_prefix = "nearside:1:{";

// An index shares its slot with the agenda that lists it, so that one script can change both.
inline constexpr std::size_t bucket_count = 64;

std::string tag_index(std::string_view tag);
std::string dependents_index(std::string_view key);
std::size_t bucket_of(std::string_view index);

std::string agenda_key(std::size_t bucket);

// The glob for a bucket's indexes of dependents, given one for the keys that they depend on.
std::string dependents_pattern(std::size_t bucket, std::string_view pattern);

// These three are in the key's own slot.
std::string claim_key(std::string_view key);
std::string lease_key(std::string_view key);
std::string life_key(std::string_view key);

// A glob that takes in the leases and life records of the keys that match `pattern`; and the key
// that such a name is about.
std::string companions_pattern(std::string_view pattern);
std::optional<std::string_view> key_of_companion(std::string_view name);

bool is_own_key(std::string_view key);
bool is_index(std::string_view key);
bool is_index_in(std::size_t bucket, std::string_view key);

}  // namespace nearside::invalidation
