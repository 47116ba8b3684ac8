#include "nearside/coherence/effects.hpp"

#include "nearside/resp/reader.hpp"
#include "nearside/resp/request_scanner.hpp"

namespace nearside::core {

namespace {

namespace flag = command::flag;

template <typename Visit>
void for_each_call(std::string_view requests, Visit visit) {
  for (resp::Reader reader(requests); !reader.done();) {
    const std::string_view request = reader.next_value();
    const auto args = resp::split_request(request);
    visit(command::classify(args, request));
  }
}

}  // namespace

Effects::Effects(Changes& changes, command::Flags flags, const command::Keys& keys,
                 std::string_view requests)
    : changes_(changes), flags_(flags) {
  if ((flags & flag::unannounced) != 0) add_unannounced(requests);
  if ((flags & flag::writes) == 0) return;
  // To claim a key for as long as a worker blocks on it would keep it out of the cache for good.
  if ((flags & flag::blocks) != 0) {
    flags_ |= flag::opaque;
    return;
  }
  charge_.set(keys.size() * memory::cost_of_key / 4);
  for (std::size_t i = 0; i < keys.size(); ++i) claimed_.push_back(changes.begin_write(keys[i]));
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
  release_keys();
  if ((flags_ & (flag::opaque | flag::hands_off | flag::unannounced)) == 0) return;
  const bool timed_out = (flags_ & flag::writes) != 0 && resp::is_null(reply);
  if ((flags_ & flag::opaque) != 0 && !timed_out) node.opaque_writes.raise(read_clock(), source);
  if (command::is_hand_off(flags_, reply)) changes_.coherence().note_hand_off(read_clock(), source);
  apply_unannounced();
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
  for (const std::uint64_t hash : claimed_) changes_.coherence().end_write(hash);
  claimed_.clear();
  if (std::exchange(claims_all_, false)) changes_.coherence().end_write_of_all();
}

void Effects::apply_unannounced() {
  for_each_call(unannounced_,
                [this](const command::Call& call) { changes_.on_access_command(call); });
}

}  // namespace nearside::core
