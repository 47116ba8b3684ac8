// The CACHE.* commands that look at this process's cache, or act on it alone.
#pragma once

namespace nearside::proxy {
class Proxy;
}

namespace nearside::admin {

void add_cache_commands(proxy::Proxy& proxy);

}  // namespace nearside::admin
