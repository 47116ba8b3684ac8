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
    if (proxy.filters.is_on()) proxy.filters.add(keys[i], claimed_.back());
  }
}

void Effects::on_reply(std::string_view reply, upstream::Node& node, cache::Scope source) {
  release_keys();
  if ((flags_ & (flag::opaque | flag::hands_off | flag::unannounced)) == 0) return;
  const bool timed_out = (flags_ & flag::writes) != 0 && resp::is_null(reply);
  if ((flags_ & flag::opaque) != 0 && !timed_out) node.opaque_writes.raise(read_clock(), source);
  if (command::is_hand_off(flags_, reply)) proxy_.coherence.hand_offs.raise(read_clock(), source);
  apply_unannounced();
}

// If it ran, tracking will tell, as of anyone's write. But what it names must not be served stale.
void Effects::on_unknown_outcome(std::string_view requests) {
  release_keys();
  apply_unannounced();
  if ((flags_ & flag::opaque) == 0) return;
  for (resp::Reader reader(requests); !reader.done();) {
    const std::string_view request = reader.next_value();
    const auto args = resp::split_request(request);
    const command::Call call = command::classify(args, request);
    if (call.spec->name.starts_with("flush")) proxy_.coherence.clear();
    for (std::size_t i = 0; i < call.keys.size() && !call.has(flag::reads); ++i) {
      proxy_.coherence.invalidate(call.keys[i]);
    }
  }
}

void Effects::release_keys() {
  for (const std::uint64_t hash : claimed_) proxy_.coherence.end_write(hash);
  claimed_.clear();
}

void Effects::apply_unannounced() {
  if ((flags_ & flag::unannounced) != 0) proxy_.coherence.clear();
  if ((flags_ & flag::access) != 0) proxy_.on_access_command();
}

}  // namespace nearside::proxy
