// Answers a read of keys that the bloom filter knows not to exist.

#include "nearside/command/absent.hpp"

#include "nearside/base/text.hpp"
#include "nearside/command/table.hpp"
#include "nearside/reads/reads.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

using command::Call;

namespace {

// One for each key of an MGET, and otherwise one for all.
Predicted predict_absent(Coherence& coherence, const Client& client, cache::Scope lane,
                         const Call& call, const command::AbsentReply& answer) {
  Predicted predicted;
  if (call.kind == command::Kind::mget) {
    for (const std::string_view key : call.args.subspan(1))
      predicted.elements.push_back({std::make_shared<Prediction>(
          coherence, client, lane, resp::command({"MGET", key}), answer.frame)});
    return predicted;
  }
  Buffer reply;
  answer.write(reply, resp::Protocol::resp3);
  return {
      std::make_shared<Prediction>(coherence, client, lane, std::string(call.bytes), reply.view())};
}

}  // namespace

std::optional<Step> Reads::serve_absent(Client& client, const ChosenLane& chosen,
                                        const Call& call) {
  const auto answer = filters_.is_on() ? command::reply_if_absent(call) : std::nullopt;
  if (!answer || client.sequence().has(Order::bars_hits)) return std::nullopt;
  const upstream::Node& owner = topology_.primary(chosen.target.slot);
  bool is_observed = false;
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    const config::Rule& rule = settings_.rules.match(call.keys[i]);
    // The filter has a feed of its own, so even the lane's hand-offs hold it back.
    const Time barrier = coherence_.barrier(rule.consistency, cache::any_lane, owner.opaque_writes,
                                            client.now(), client.arrival());
    if (rule.consistency == config::Consistency::strict ||
        !chosen.lane.is_known_to_allow(call.keys[i]) ||
        !filters_.excludes(call.keys[i], chosen.target.slot, barrier)) {
      return std::nullopt;
    }
    is_observed = is_observed || !rule.serves();
  }

  const auto predict_all = [&] {
    return predict_absent(coherence_, client, chosen.lane.scope(), call, *answer);
  };
  const auto count = [&](void (CountsByRule::*as)(std::uint16_t)) {
    for (std::size_t i = 0; i < (call.kind == command::Kind::mget ? call.keys.size() : 1); ++i) {
      (counts_.*as)(settings_.rules.index_for(call.keys[i]));
      coherence_.curve().on_filter_hit();
      recorder_.note(client, call.keys[i], insight::Event::hit);
    }
  };
  if (is_observed) {
    return observe(client, chosen, call, [&] {
      count(&CountsByRule::count_would_hit);
      chosen.lane.spare_next_read();
      return predict_all();
    });
  }
  answer->write(client.out(), client.session().protocol());
  count(&CountsByRule::count_bloom_hit);
  if (verifier_.takes_sample()) verifier_.ask(predict_all());
  return Step::done;
}

}  // namespace nearside::core
