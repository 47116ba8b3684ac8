// The CACHE.* commands that look at this process's cache, or act on it alone.
#pragma once

#include "nearside/proxy/proxy.hpp"

namespace nearside::admin {

// `more_health` gives the last lines of CACHE.HEALTH, which are about other modules.
void add_cache_commands(core::Proxy& proxy, std::function<std::string()> more_health);

}  // namespace nearside::admin
