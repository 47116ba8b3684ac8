#include "nearside/base/hash.hpp"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include <random>

namespace nearside {
namespace {

std::uint64_t random_seed() noexcept {
  std::random_device device;
  return (std::uint64_t{device()} << 32) | device();
}

const std::uint64_t seed = random_seed();

}  // namespace

std::uint64_t hash_bytes(std::string_view bytes, std::uint64_t salt) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed ^ salt);
}

std::uint64_t checksum(std::string_view bytes) {
  return XXH3_64bits(bytes.data(), bytes.size());
}

}  // namespace nearside
