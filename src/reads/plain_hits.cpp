#include "hit_rules.hpp"
#include "nearside/command/simple_reads.hpp"
#include "prefetch.hpp"

// The short way for the commonest case: a read of one key that hits, from a client with nothing
// else going on.

namespace nearside::core {
namespace {

using command::SimpleRead;
using command::SimpleReads;

constexpr std::size_t batch_bytes = 64 << 10;

bool is_plain(const Client& client) {
  const Session& session = client.session();
  return client.is_idle() && !client.holds_state() && client.is_admitted() && !session.is_muted() &&
         !session.is_doubted() && session.watched() == upstream::no_slot;
}

}  // namespace

std::size_t Reads::serve_plain_hits(Client& client, std::size_t most,
                                    std::span<const std::uint32_t> stages_by_rule) {
  // Only the long way leads into the slow log.
  if (!is_plain(client) || !topology_.is_ready() || forwarder_.is_redirected(client) ||
      settings_.telemetry.slow == Duration::zero())
    return 0;
  std::array<SimpleRead, prefetch_batch> reads;
  std::array<std::uint64_t, prefetch_batch> hashes;
  std::size_t count = 0;
  for (SimpleReads input(client.lookahead());
       count < std::min(most, prefetch_batch) && input.take(reads[count]); ++count)
    hashes[count] = hash_bytes({reads[count].key, reads[count].key_size});
  if (count > 1) coherence_.store().prefetch(std::span(hashes).first(count));

  Session& session = client.session();

  const std::size_t largest = std::min(memory::large, forwarder_.budget().share());
  std::size_t served = 0;
  for (std::size_t bytes = 0; served < count && bytes < batch_bytes && client.has_room();) {
    const SimpleRead& read = reads[served];
    const std::string_view key(read.key, read.key_size);
    const std::string_view variant(read.key + read.key_size + 2, read.variant_size);
    const std::uint16_t command = command::id_of(*read.spec);
    const upstream::Slot slot = topology_.slot_for(key);
    upstream::Lane& lane = session.identity()->lane(topology_.primary(slot), session.database());
    Lookup lookup(coherence_, topology_, client.now(), client.arrival());
    cache::Entry* entry =
        lookup.find(lane, slot, {lane.scope(), command, key, variant, hashes[served]});
    if (entry == nullptr || lookup.lagging_lane() != nullptr || lookup.is_observed() ||
        stages_by_rule[entry->rule] != 0 || entry->value().size() >= largest ||
        coherence_.rule_of(*entry).read_from != config::ReadFrom::primary ||
        is_due_for_refresh(coherence_, *entry, client.now())) {
      break;
    }
    count_hit(client, *entry, nullptr, hashes[served++]);
    recorder_.count_plain_hit(command);
    session.note_command(read.spec->name);
    client.take(read.size);
    client.write_reply(entry->value(), read.spec->shape);
    bytes += entry->value().size();
  }

  return served;
}

}  // namespace nearside::core
