// What the cache alone can say to a read that may otherwise need a lease or an older prefix.
#pragma once

#include "nearside/values/values.hpp"

namespace nearside::refill {

struct LocalAnswer {
  core::Peek found;       // the key's value; or its nil, if that is the last word
  bool is_older = false;  // it is the value under fallback_prefix
};

// With `needs_mark`, a nil counts only if the source is known to have no such item.
LocalAnswer answer_from_cache(core::Proxy& proxy, const values::Values& values,
                              core::Client& client, std::string_view key, bool as_get,
                              bool needs_mark);

}  // namespace nearside::refill
