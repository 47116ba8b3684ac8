// Asks memory for several entries at once, so that the waits overlap.
#pragma once

#include "nearside/cache/store.hpp"
#include "nearside/command/call.hpp"
#include "nearside/reads/reads.hpp"

namespace nearside::core {

inline constexpr std::size_t prefetch_batch = 32;

// For one batch of a command's keys.
void prefetch_entries(const cache::Store& store, const command::Keys& keys, std::size_t first);

}  // namespace nearside::core
