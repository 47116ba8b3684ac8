#include "scan.hpp"

#include <charconv>

#include "merge.hpp"
#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "split.hpp"

namespace nearside::core {
namespace {

constexpr int slot_bits = 14;
constexpr int mark_bits = 5;
static_assert(upstream::LargeCursors::bits + mark_bits + slot_bits == 63);

std::optional<std::uint64_t> parse_cursor(std::string_view text) {
  std::uint64_t cursor = 0;
  const char* end = text.data() + text.size();
  const auto parsed = std::from_chars(text.data(), end, cursor);
  return parsed.ec == std::errc() && parsed.ptr == end ? std::optional(cursor) : std::nullopt;
}

std::uint64_t mark_of(const upstream::Node& node) {
  return static_cast<std::uint64_t>(upstream::slot_of(node.name())) % (1U << mark_bits);
}

}  // namespace

std::optional<upstream::Slot> slot_of_pattern(Router& router, Client& client,
                                              const command::Call& call) {
  std::string_view pattern = call.spec->name == "keys" ? call.args[1] : "";
  for (std::size_t i = 2; i + 1 < call.args.size(); i += 2) {
    if (is_word(call.args[i], "match")) pattern = call.args[i + 1];
  }
  // Behind a wildcard, a pair of braces need not be the key's first.
  std::string start;
  for (std::size_t i = 0; i < pattern.size() && pattern.find_first_of("*?[", i) != i; ++i) {
    if (pattern[i] == '\\' && i + 1 < pattern.size()) ++i;
    start += pattern[i];
  }
  const std::size_t open = start.find('{');
  const std::size_t close = start.find('}', open);
  if (close == std::string::npos || close == open + 1) return upstream::no_slot;

  // These commands are never redirected. While a slot moves, its keys are on two nodes.
  const Target* target = scout(router, client, {start + "nearside"});
  if (target == nullptr) return std::nullopt;
  const bool is_moving =
      target->is_asked ||
      router.topology().moved_since(target->slot, client.now() - std::chrono::seconds(1));
  return is_moving ? upstream::no_slot : target->slot;
}

Step scan_cluster(Router& router, Client& client, const command::Call& call) {
  const upstream::Topology& topology = router.topology();
  const auto cursor = parse_cursor(call.args[1]);
  if (!cursor) return router.refuse(client, call, "ERR invalid cursor");
  if (!topology.knows_all_primaries()) return router.refuse(client, call, unknown_primaries);
  if (!client.is_idle()) return Step::wait;

  const auto tagged = slot_of_pattern(router, client, call);
  if (!tagged) return Step::wait;

  // A scan of all shards has only their lowest slots in its cursors, so the two cannot be mixed up.
  auto slot = static_cast<upstream::Slot>(*cursor % upstream::slot_count);
  const bool only = *tagged != upstream::no_slot && (*cursor == 0 || slot == *tagged) &&
                    *tagged != topology.lowest_slot(topology.primary(*tagged));
  if (only) slot = *tagged;
  upstream::Node& node = topology.primary(slot);
  // One server's cursor means nothing to another, so after a failover its shard starts over.
  const bool is_same_node = (*cursor >> slot_bits) % (1U << mark_bits) == mark_of(node);
  const std::string own_cursor = std::to_string(
      is_same_node ? node.large_cursors.restore(*cursor >> (slot_bits + mark_bits)) : 0);
  std::vector<std::string_view> args(call.args.begin(), call.args.end());
  args[1] = own_cursor;

  std::uint64_t next_shard = 0;
  for (const upstream::Node* other : topology.primaries()) {
    const upstream::Slot lowest = topology.lowest_slot(*other);
    if (lowest <= slot || only) continue;
    next_shard = static_cast<std::uint64_t>(lowest);
    break;
  }
  const std::uint64_t here = mark_of(node) << slot_bits | static_cast<std::uint64_t>(slot);
  const auto merge = [here, next_shard, scanned = node.shared_from_this()](const Replies& replies,
                                                                           Buffer& out) {
    const auto parts = resp::elements_of(replies[0]);
    if (parts.size() != 2) {
      out.append(replies[0]);
      return;
    }
    const std::uint64_t own = parse_cursor(resp::text_of(parts[0])).value_or(0);
    resp::write_array(out, 2);
    resp::write_bulk(
        out, std::to_string(
                 own == 0 ? next_shard
                          : scanned->large_cursors.shorten(own) << (slot_bits + mark_bits) | here));
    out.append(parts[1]);
  };
  return split(router, client,
               {{resp::command(args), {upstream::no_slot, node.shared_from_this()}}}, merge);
}

}  // namespace nearside::core
