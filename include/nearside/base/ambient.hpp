// All that code uses without being handed it: the clock, chance, the log, and recycled memory.
//
// Each thread has one Ambient, and there is no other global that changes. The simulator gives each
// sidecar an Ambient of its own, and so runs several on one thread.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include "nearside/base/machine.hpp"

namespace nearside {

struct FreeBlock {
  FreeBlock* next;
};

struct Ambient {
  // Blocks that buffers have given back, from 64 bytes to 2 MiB. See buffer.cpp.
  struct Spares {
    struct List {
      FreeBlock* first = nullptr;
      std::size_t count = 0;
      std::size_t fewest = 0;  // that there have been since Buffer::free_idle_spares()
    };
    std::array<List, 16> by_size{};
    std::size_t bytes = 0;
    std::size_t limit = 0;
    std::size_t least = 0;  // are kept, however many are in transit
  };
  // See recycler.hpp.
  struct SmallBlocks {
    std::array<FreeBlock*, 17> by_size{};
    std::size_t bytes = 0;
  };

  const Machine* machine = &real_machine;
  Time recent = long_ago;
  std::uint64_t hash_seed = 0;            // 0 until it is needed
  std::array<std::uint64_t, 2> chance{};  // the same
  std::size_t bytes_in_transit = 0;       // see charge.hpp
  Spares spares;
  SmallBlocks small_blocks;
};

// NOLINTNEXTLINE(*-non-const-global-variables)
inline constinit thread_local Ambient ambient;

}  // namespace nearside
