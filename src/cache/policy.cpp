#include "nearside/cache/policy.hpp"

#include "s3fifo.hpp"

namespace nearside::cache {

std::unique_ptr<Policy> make_policy(config::Policy policy) {
  switch (policy) {
    case config::Policy::automatic:
    case config::Policy::s3fifo: break;
  }
  return std::make_unique<S3Fifo>();
}

}  // namespace nearside::cache
