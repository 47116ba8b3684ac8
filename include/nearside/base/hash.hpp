// Hashing of keys, seeded at start so that nobody can prepare keys that collide.
#pragma once

#include <cstdint>
#include <string_view>

namespace nearside {

// `salt` chains hashes: pass the hash of what came before.
std::uint64_t hash_bytes(std::string_view bytes, std::uint64_t salt = 0);

}  // namespace nearside
