
#include "hit_rules.hpp"
#include "nearside/base/text.hpp"
#include "prefetch.hpp"

// The short way for the commonest case: a read of one key that hits, from a client with nothing
// else going on.

namespace nearside::core {
namespace {

constexpr std::size_t batch_bytes = 64 << 10;

bool is_plain(const Client& client) {
  const Session& session = client.session();
  return client.is_idle() && !client.holds_state() && client.is_admitted() && !session.is_muted() &&
         !session.is_doubted() && session.watched() == upstream::no_slot;
}

// Consumes a string of 1 to 999 bytes, spelled as client libraries do. Empty if there is none.
inline std::string_view take_word(std::string_view& input) {
  if (input.size() < 7 || input[0] != '$' || input[1] == '0') return {};
  std::size_t at = 1;
  std::size_t size = 0;
  for (; at < 4 && is_digit(input[at]); ++at)
    size = size * 10 + static_cast<std::size_t>(input[at] - '0');
  const std::size_t end = at + size + 4;
  if (end > input.size() || input[at] != '\r' || input[at + 1] != '\n' || input[end - 2] != '\r' ||
      input[end - 1] != '\n')
    return {};
  const std::string_view word(&input[at + 2], size);
  input.remove_prefix(end);
  return word;
}

// Its row alone says all that there is to know about it.
bool is_simple_read(const command::Spec& spec, int args) {
  using command::Kind;
  return (spec.flags & (command::flag::cacheable | command::flag::hands_off)) ==
             command::flag::cacheable &&
         (spec.kind == Kind::get || spec.kind == Kind::ordinary) &&
         spec.shape != resp::Shape::unknown && spec.keys.first == 1 && spec.keys.last == 1 &&
         (spec.arity < 0 ? args >= -spec.arity : args == spec.arity);
}

// It is left uninitialised, as a batch has many.
struct SimpleRead {
  const command::Spec* spec;
  const char* key;
  std::uint16_t key_size;
  std::uint16_t variant_size;  // the variant follows the key's CRLF
  std::uint16_t size;
};

class SimpleReads {
 public:
  explicit SimpleReads(std::string_view input) : input_(input) {}

  bool take(SimpleRead& read) {
    const std::string_view whole = input_;
    // A pipeline mostly repeats its command.
    if (!head_.empty() && input_.starts_with(head_)) {
      input_.remove_prefix(head_.size());
    } else if (!take_head()) {
      return false;
    }
    const std::string_view key = take_word(input_);
    const std::size_t behind_key = input_.size();
    for (int i = 2; i < args_; ++i) {
      if (take_word(input_).empty()) return false;
    }
    read = {spec_, key.data(), static_cast<std::uint16_t>(key.size()),
            static_cast<std::uint16_t>(behind_key - input_.size()),
            static_cast<std::uint16_t>(whole.size() - input_.size())};
    return !key.empty();
  }

 private:
  bool take_head() {
    const std::string_view whole = input_;
    if (whole.size() < 4 || whole[0] != '*' || !is_digit(whole[1]) || whole.substr(2, 2) != "\r\n")
      return false;
    args_ = whole[1] - '0';
    input_.remove_prefix(4);
    spec_ = command::find_spec(take_word(input_));
    head_ = whole.substr(0, whole.size() - input_.size());
    return spec_ != nullptr && is_simple_read(*spec_, args_);
  }

  std::string_view input_;
  std::string_view head_;  // of the latest command: its count and its name
  const command::Spec* spec_ = nullptr;
  int args_ = 0;
};

}  // namespace

std::size_t Reads::serve_plain_hits(Client& client, std::size_t most,
                                    std::span<const std::uint32_t> stages_by_rule) {
  // Only the long way leads into the slow log.
  if (!is_plain(client) || !topology_.is_ready() || settings_.telemetry.slow == Duration::zero())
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
