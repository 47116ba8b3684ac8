// The reply to CACHE.HEALTH.
#pragma once

#include <string>

#include "nearside/proxy/proxy.hpp"

namespace nearside::admin {

// Lines of name:value, as in INFO.
std::string format_health(core::Proxy& proxy);

}  // namespace nearside::admin
