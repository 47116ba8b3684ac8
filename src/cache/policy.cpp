#include "policies.hpp"

namespace nearside::cache {

std::unique_ptr<Policy> make_policy(config::Policy policy, Arena& arena, bool weighs_size) {
  switch (policy) {
    case config::Policy::fifo: return make_fifo(arena);
    case config::Policy::lru: return make_lru(arena);
    case config::Policy::lfu: return make_lfu(arena);
    case config::Policy::arc: return make_arc(arena);
    case config::Policy::s3fifo: return make_s3fifo(arena);
    case config::Policy::tinylfu: return make_tinylfu(arena);
    case config::Policy::automatic: break;
  }
  return make_adaptive(arena, weighs_size);
}

}  // namespace nearside::cache
