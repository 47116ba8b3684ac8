// Hashing of keys, seeded at start so that nobody can prepare keys that collide.
#pragma once

#include <cstdint>
#include <string_view>

namespace nearside {

// `salt` chains hashes: pass the hash of what came before.
std::uint64_t hash_bytes(std::string_view bytes, std::uint64_t salt = 0);

// XXH3 without a seed, and so the same in every process. Stored formats depend on it.
std::uint64_t checksum(std::string_view bytes);

}  // namespace nearside
