#include "nearside/cache/bloom.hpp"

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#include <algorithm>
#include <cmath>

namespace nearside::cache {
namespace {

// Odd constants with well-mixed bits: the first fractional bits of the roots of small primes.
alignas(32) constexpr std::array<std::uint32_t, 8> multipliers{
    0x6a09e667, 0xbb67ae85, 0x3c6ef373, 0xa54ff53b, 0x510e527f, 0x9b05688d, 0x1f83d9ab, 0x5be0cd19};

std::uint64_t bit_of(std::uint64_t hash, std::size_t word) {
  return std::uint64_t{1} << (static_cast<std::uint32_t>(hash) * multipliers[word] >> 26);
}

// The number of keys in a block follows a Poisson distribution.
double false_positive_rate(double keys_per_block) {
  double rate = 0;
  double probability = std::exp(-keys_per_block);
  for (int keys = 1; keys < 1000; ++keys) {
    probability *= keys_per_block / keys;
    rate += probability * std::pow(1 - std::pow(63.0 / 64, keys), 8);
  }
  return rate;
}

std::size_t blocks_for(std::size_t capacity, double false_positives) {
  double low = 0.5;
  double high = 256;
  for (int step = 0; step < 12; ++step) {
    const double middle = (low + high) / 2;
    (false_positive_rate(middle) > false_positives ? high : low) = middle;
  }
  return static_cast<std::size_t>(static_cast<double>(capacity) / low) + 1;
}

#if defined(__x86_64__)
__attribute__((target("avx2"))) bool probe_avx2(const std::uint64_t* block, std::uint64_t hash) {
  const __m256i products =
      _mm256_mullo_epi32(_mm256_set1_epi32(static_cast<int>(hash)),
                         _mm256_load_si256(reinterpret_cast<const __m256i*>(multipliers.data())));
  const __m256i places = _mm256_srli_epi32(products, 26);
  const __m256i one = _mm256_set1_epi64x(1);
  const __m256i low = _mm256_sllv_epi64(one, _mm256_cvtepu32_epi64(_mm256_castsi256_si128(places)));
  const __m256i high =
      _mm256_sllv_epi64(one, _mm256_cvtepu32_epi64(_mm256_extracti128_si256(places, 1)));
  const auto* words = reinterpret_cast<const __m256i*>(block);
  return (_mm256_testc_si256(_mm256_load_si256(words), low) &
          _mm256_testc_si256(_mm256_load_si256(words + 1), high)) != 0;
}
#endif

}  // namespace

Bloom::Bloom(std::size_t capacity, double false_positives, std::size_t max_bytes)
    : capacity_(capacity),
      blocks_(std::clamp<std::size_t>(max_bytes / sizeof(Block), 1,
                                      blocks_for(capacity, false_positives)) *
              sizeof(Block)) {}

void Bloom::add(std::uint64_t hash) {
  if (may_contain(hash)) return;
  Block& block = block_of(hash);
  for (std::size_t word = 0; word < block.size(); ++word) block[word] |= bit_of(hash, word);
  ++keys_;
}

bool Bloom::may_contain(std::uint64_t hash) const {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2")) return probe_avx2(block_of(hash).data(), hash);
#endif
  return may_contain_portable(hash);
}

bool Bloom::may_contain_portable(std::uint64_t hash) const {
  const Block& block = block_of(hash);
  std::uint64_t missing = 0;
  for (std::size_t word = 0; word < block.size(); ++word)
    missing |= bit_of(hash, word) & ~block[word];
  return missing == 0;
}

}  // namespace nearside::cache
