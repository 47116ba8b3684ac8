// The reply to CACHE.INSPECT.
#pragma once

#include "nearside/proxy/proxy.hpp"

namespace nearside::admin {

// Describes only what was cached for the client's own user and database.
void write_inspection(core::Proxy& proxy, core::Client& client, std::string_view key, Buffer& out);

}  // namespace nearside::admin
