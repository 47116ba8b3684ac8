#include "effects.hpp"

#include "nearside/resp/reader.hpp"

namespace nearside::proxy {

namespace flag = command::flag;

Effects::Effects(Proxy& proxy, command::Flags flags, const command::Keys& keys)
    : proxy_(proxy), flags_(flags) {
  if ((flags & flag::writes) == 0) return;
  // To claim a key for as long as a worker blocks on it would keep it out of the cache for good.
  if ((flags & flag::blocks) != 0) {
    flags_ |= flag::opaque;
    return;
  }
  for (std::size_t i = 0; i < keys.size(); ++i) {
    claimed_.push_back(hash_bytes(keys[i]));
    proxy.coherence.begin_write(keys[i], claimed_.back());
  }
}

Effects::~Effects() {
  release_keys();
}

void Effects::on_reply(std::string_view reply, cache::Scope source) {
  release_keys();
  if ((flags_ & (flag::opaque | flag::hands_off | flag::unannounced)) == 0) return;
  const bool timed_out = (flags_ & flag::writes) != 0 && resp::is_null(reply);
  apply((flags_ & flag::opaque) != 0 && !timed_out, command::is_hand_off(flags_, reply), source);
}

void Effects::on_failure(const upstream::Failure& failure) {
  release_keys();
  if (failure.kind != upstream::Failure::Kind::unknown) return;
  apply((flags_ & flag::opaque) != 0, false, no_lane);
}

void Effects::on_queued() {
  release_keys();
}

void Effects::release_keys() {
  for (const std::uint64_t hash : claimed_) proxy_.coherence.end_write(hash);
  claimed_.clear();
}

void Effects::apply(bool wrote_unknown_keys, bool handed_off, cache::Scope source) {
  Coherence& coherence = proxy_.coherence;
  if (wrote_unknown_keys) coherence.opaque_writes.raise(read_clock(), source);
  if (handed_off) coherence.hand_offs.raise(read_clock(), source);
  if ((flags_ & flag::unannounced) != 0) coherence.clear();
  if ((flags_ & flag::access) != 0) proxy_.on_access_command();
}

}  // namespace nearside::proxy
