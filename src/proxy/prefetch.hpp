// A lookup mostly waits for memory. Asking for the entries of a pipeline's next commands all at
// once lets those waits overlap.
#pragma once

#include "nearside/cache/store.hpp"
#include "nearside/command/call.hpp"

namespace nearside::proxy {

inline constexpr std::size_t prefetch_batch = 32;

// For one batch of a command's keys.
void prefetch_entries(const cache::Store& store, const command::Keys& keys, std::size_t first);

// `input` starts at a command. Returns how many commands were looked at. It is only a hint.
std::size_t prefetch_entries(const cache::Store& store, std::string_view input);

}  // namespace nearside::proxy
