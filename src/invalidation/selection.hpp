// Finds what a tag, key, prefix or pattern stands for, and has it purged.
#pragma once

#include "nearside/broker/message.hpp"
#include "nearside/invalidation/purge.hpp"

namespace nearside::invalidation {

net::Async<> purge_selection(Purge& purge, broker::Selector selector, const Strings& args);

// For keys that have been deleted already.
net::Async<> purge_dependents(Purge& purge, const Strings& keys);

}  // namespace nearside::invalidation
