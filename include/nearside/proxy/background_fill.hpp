// Fills the cache with no client waiting: for warming, and for renewing an entry before max_age.
#pragma once

#include <memory>

#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

// `request` is a cacheable read other than MGET. `token` is held until it has been answered.
void fill_in_background(Proxy& proxy, upstream::Lane& lane, upstream::Slot slot,
                        std::string_view request, std::shared_ptr<void> token = {});

}  // namespace nearside::proxy
