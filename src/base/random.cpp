#include "nearside/base/random.hpp"

#include "nearside/base/ambient.hpp"
#include "nearside/base/hash.hpp"

namespace nearside {

// The hash of a 128-bit counter that starts at random, so no two processes share a sequence.
Chance::result_type Chance::operator()() const {
  auto& counter = ambient.chance;
  if (counter[1] == 0)
    ambient.machine->fill_at_random({reinterpret_cast<unsigned char*>(&counter), sizeof(counter)});
  ++counter[0];
  return checksum({reinterpret_cast<const char*>(&counter), sizeof(counter)});
}

}  // namespace nearside
