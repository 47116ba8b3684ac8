
#include "hit_rules.hpp"
#include "nearside/base/text.hpp"
#include "prefetch.hpp"

// The short way for the commonest command: a GET that hits, from a client with nothing else going
// on.

namespace nearside::core {
namespace {

constexpr std::size_t batch_bytes = 64 << 10;

bool is_plain(const Client& client) {
  const Session& session = client.session();
  return client.is_idle() && !client.holds_state() && client.is_admitted() && !session.is_muted() &&
         !session.is_doubted() && session.watched() == upstream::no_slot;
}

// Consumes a whole GET, spelled as client libraries do, with a key of 1 to 999 bytes.
bool take_get(std::string_view& input, std::string_view& key) {
  constexpr std::string_view upper = "*2\r\n$3\r\nGET\r\n$";
  constexpr std::string_view lower = "*2\r\n$3\r\nget\r\n$";
  constexpr std::size_t first = upper.size();
  if (input.size() < first + 6 || (!input.starts_with(upper) && !input.starts_with(lower)))
    return false;
  std::size_t at = first;
  std::size_t size = 0;
  for (; at < first + 3 && is_digit(input[at]); ++at)
    size = size * 10 + static_cast<std::size_t>(input[at] - '0');
  const std::size_t end = at + size + 4;
  if (size == 0 || input[first] == '0' || end > input.size() || input[at] != '\r' ||
      input[at + 1] != '\n' || input[end - 2] != '\r' || input[end - 1] != '\n') {
    return false;
  }
  key = {&input[at + 2], size};
  input.remove_prefix(end);
  return true;
}

}  // namespace

std::size_t Reads::serve_plain_hits(Client& client, std::size_t most,
                                    std::span<const std::uint32_t> stages_by_rule) {
  // Only the long way leads into the slow log.
  if (!is_plain(client) || !topology_.is_ready() || settings_.telemetry.slow == Duration::zero())
    return 0;
  struct Get {
    const char* key;
    std::size_t key_size;
    std::size_t size;
  };
  std::array<Get, prefetch_batch> gets;
  std::array<std::uint64_t, prefetch_batch> hashes;
  std::size_t count = 0;
  std::string_view input = client.lookahead();
  for (std::string_view key; count < std::min(most, prefetch_batch); ++count) {
    const std::size_t before = input.size();
    if (!take_get(input, key)) break;
    gets[count] = {key.data(), key.size(), before - input.size()};
    hashes[count] = hash_bytes(key);
  }
  if (count > 1) coherence_.store().prefetch(std::span(hashes).first(count));

  Session& session = client.session();
  const std::uint16_t get = id_of_get();
  const std::size_t largest = std::min(memory::large, forwarder_.budget().share());
  std::size_t served = 0;
  for (std::size_t bytes = 0; served < count && bytes < batch_bytes && client.has_room();) {
    const std::string_view key(gets[served].key, gets[served].key_size);
    const upstream::Slot slot = topology_.slot_for(key);
    upstream::Lane& lane = session.identity()->lane(topology_.primary(slot), session.database());
    Lookup lookup(coherence_, topology_, client.now(), client.arrival());
    cache::Entry* entry = lookup.find(lane, slot, {lane.scope(), get, key, {}, hashes[served]});
    if (entry == nullptr || lookup.lagging_lane() != nullptr || lookup.is_observed() ||
        stages_by_rule[entry->rule] != 0 || entry->value().size() >= largest ||
        coherence_.rule_of(*entry).read_from != config::ReadFrom::primary ||
        is_due_for_refresh(coherence_, *entry, client.now())) {
      break;
    }
    count_hit(client, *entry, nullptr, hashes[served]);
    session.note_command("get");
    client.take(gets[served++].size);
    client.write_reply(entry->value(), resp::Shape::plain);
    bytes += entry->value().size();
  }
  if (served > 0) recorder_.count_plain_hits(get, served);
  return served;
}

}  // namespace nearside::core
