// fallback_prefix: reading a key's older name, and keeping that from outliving the key.
#pragma once

#include "lease_scripts.hpp"

namespace nearside::refill {

// The value under the older name, for a key that is missing.
net::Async<std::optional<std::string>> read_older(proxy::Agent& agent, const std::string& key);

// The same for a key that may not be: nothing if it exists.
net::Async<std::optional<std::string>> read_with_fallback(proxy::Agent& agent,
                                                          const std::string& key);

// After a write. The older name gets no longer to live than the key has; with `may_have_deleted`,
// it goes if the key is gone.
net::Async<> limit_older(proxy::Agent& agent, const Strings& keys, bool may_have_deleted);

}  // namespace nearside::refill
