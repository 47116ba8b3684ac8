// Adds leases to the proxy, and applies the rules' loaders and TTL policies to plain commands.
#pragma once

#include <memory>

#include "nearside/invalidation/service.hpp"

namespace nearside::refill {

class Service {
 public:
  Service(proxy::Proxy& proxy, invalidation::Service& invalidation);
  ~Service();

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace nearside::refill
