// Asks the processor for memory that will be needed soon.
#pragma once

#include <cstddef>
#include <cstdint>

namespace nearside {

inline void prefetch_memory(const void* address, std::size_t bytes = 1) {
  constexpr std::size_t cache_line = 64;
  const auto first = reinterpret_cast<std::uintptr_t>(address);
  for (std::size_t at = 0; at < bytes; at += cache_line) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr): it may lie past the object, and is never read
    __builtin_prefetch(reinterpret_cast<const void*>(first + at));
  }
  // Otherwise GCC takes a function that only prefetches for one without effect, and drops the call.
  asm volatile("");
}

}  // namespace nearside
