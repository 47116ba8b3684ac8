// Adds CACHE.SET, CACHE.TAG, CACHE.INVALIDATE and del_invalidates to the proxy, and runs the work
// behind them: pruning the index, and talking to other regions.
#pragma once

#include <memory>

namespace nearside::proxy {
class Proxy;
}

namespace nearside::invalidation {

class Service {
 public:
  explicit Service(proxy::Proxy& proxy);
  ~Service();

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace nearside::invalidation
