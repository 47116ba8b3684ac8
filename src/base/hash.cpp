#include "nearside/base/hash.hpp"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "nearside/base/ambient.hpp"

namespace nearside {

std::uint64_t hash_bytes(std::string_view bytes, std::uint64_t salt) {
  if (ambient.hash_seed == 0) [[unlikely]]
    ambient.hash_seed = ambient.machine->hash_seed();
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), ambient.hash_seed ^ salt);
}

std::uint64_t checksum(std::string_view bytes) {
  return XXH3_64bits(bytes.data(), bytes.size());
}

}  // namespace nearside
