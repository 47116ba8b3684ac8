// Answers a read of keys that the bloom filter knows not to exist.

#include "nearside/command/absent.hpp"

#include "nearside/base/text.hpp"
#include "nearside/command/table.hpp"
#include "nearside/reads/reads.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

bool Reads::serve_absent(Client& client, const ChosenLane& chosen, const command::Call& call) {
  const auto answer = filters_.is_on() ? command::reply_if_absent(call) : std::nullopt;
  if (!answer || client.sequence().has(Order::bars_hits)) return false;
  const upstream::Node& owner = topology_.primary(chosen.target.slot);
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    const config::Consistency level = settings_.rules.match(call.keys[i]).consistency;
    // The filter has a feed of its own, so even the lane's hand-offs hold it back.
    const Time barrier = coherence_.barrier(level, cache::any_lane, owner.opaque_writes,
                                            client.now(), client.arrival());
    if (level == config::Consistency::strict || !chosen.lane.is_known_to_allow(call.keys[i]) ||
        !filters_.excludes(call.keys[i], chosen.target.slot, barrier)) {
      return false;
    }
  }
  Buffer& out = client.out();
  if (answer->times) resp::write_array(out, *answer->times);
  for (std::size_t i = 0; i < answer->times.value_or(1); ++i)
    resp::write_reply(out, answer->frame, resp::Shape::plain, client.session().protocol());
  for (std::size_t i = 0; i < (call.kind == command::Kind::mget ? call.keys.size() : 1); ++i)
    counts_.count_bloom_hit(settings_.rules.index_for(call.keys[i]));
  return true;
}

}  // namespace nearside::core
