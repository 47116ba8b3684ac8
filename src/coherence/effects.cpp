#include "nearside/coherence/effects.hpp"

#include "nearside/resp/reader.hpp"
#include "nearside/resp/request_scanner.hpp"

namespace nearside::core {

namespace flag = command::flag;
using command::for_each_call;

Effects::Effects(Changes& changes, upstream::Identity& writer, command::Flags flags,
                 const command::Keys& keys, std::string_view requests)
    : changes_(changes), flags_(flags) {
  if ((flags & flag::unannounced) != 0) add_unannounced(requests);
  if ((flags & flag::writes) == 0) return;
  // To claim a key for as long as a worker blocks on it would keep it out of the cache for good.
  if ((flags & flag::blocks) != 0) {
    flags_ |= flag::opaque;
    return;
  }
  charge_.set(keys.size() * memory::cost_of_key / 4);
  for (std::size_t i = 0; i < keys.size(); ++i) {
    claimed_.push_back(hash_bytes(keys[i]));
    if (!changes.begin_write(keys[i], claimed_.back(), writer)) still_cached_.emplace_back(keys[i]);
  }
}

// SWAPDB counts as a write of every key. Otherwise an MGET could mix a cached value from before it
// with a fetched one from after it.
void Effects::add_unannounced(std::string_view requests) {
  for_each_call(requests, [this](const command::Call& call) {
    if (call.has(flag::access)) {
      unannounced_ += call.bytes;
    } else if (call.has(flag::unannounced) && !std::exchange(claims_all_, true)) {
      changes_.coherence().begin_write_of_all();
    }
  });
}

void Effects::on_reply(std::string_view reply, upstream::Node& node, cache::Scope source) {
  // Otherwise a user without any rights could keep the others from their hits.
  const bool is_servers_error = resp::is_error(reply) && (flags_ & flag::own_errors) == 0;
  const bool was_refused =
      is_servers_error && (reply.starts_with("-NOPERM") || reply.starts_with("-NOAUTH"));
  if (was_refused || (is_servers_error && reply.starts_with("-EXECABORT"))) still_cached_.clear();
  release_keys();
  if (was_refused || (flags_ & (flag::opaque | flag::hands_off | flag::unannounced)) == 0) return;
  const bool timed_out = (flags_ & flag::writes) != 0 && resp::is_null(reply);
  if ((flags_ & flag::opaque) != 0 && !timed_out) node.opaque_writes.raise(read_clock(), source);
  if (command::is_hand_off(flags_, reply)) changes_.coherence().note_hand_off(read_clock(), source);
  if (!reply.starts_with("-EXECABORT")) apply_unannounced();
}

// If the command ran, Redis will announce it like anyone's write. But until Redis is back, the keys
// that it names must not be served stale.
void Effects::on_unknown_outcome(std::string_view requests) {
  release_keys();
  apply_unannounced();
  if ((flags_ & flag::opaque) == 0) return;
  for_each_call(requests, [&coherence = changes_.coherence()](const command::Call& call) {
    if (call.spec->name.starts_with("flush")) coherence.clear();
    for (std::size_t i = 0; i < call.keys.size() && !call.has(flag::reads); ++i)
      coherence.invalidate(call.keys[i]);
  });
}

void Effects::release_keys() {
  for (const std::string& key : still_cached_) changes_.coherence().invalidate(key);
  still_cached_.clear();
  for (const std::uint64_t hash : claimed_) changes_.coherence().end_write(hash);
  claimed_.clear();
  if (std::exchange(claims_all_, false)) changes_.coherence().end_write_of_all();
}

void Effects::apply_unannounced() {
  for_each_call(unannounced_,
                [this](const command::Call& call) { changes_.on_access_command(call); });
}

}  // namespace nearside::core
