// When an Abseil hash table grows depends on where its erased items lay, and so on its address.
// Where its size counts against the cache, that would make one run differ from the next.
#pragma once

#include <algorithm>

namespace nearside::cache {

// Call it before each insertion. It grows the table at the earliest point at which Abseil might.
void grow_by_size_alone(auto& table) {
  constexpr std::size_t least = 31;
  if (table.capacity() < least || table.size() * 32 > table.capacity() * 25)
    table.rehash(std::max(2 * table.capacity() + 1, least));
}

}  // namespace nearside::cache
