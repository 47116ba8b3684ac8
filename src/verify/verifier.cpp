#include "nearside/verify/verifier.hpp"

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/random.hpp"
#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using namespace std::chrono_literals;

constexpr Duration alarm_lasts = 10min;
constexpr std::ptrdiff_t strikes_to_drop = 3;  // within that time
constexpr std::size_t most_suspects = 1024;
constexpr Duration longest_suspicion = 2s;

class Comparison final : public ReplyWatcher {
 public:
  Comparison(Verifier& verifier, Predicted predicted)
      : verifier_(verifier), predicted_(std::move(predicted)) {}
  void on_answer(std::string_view frame) override { verifier_.compare(predicted_, frame); }
  void on_unseen() override { verifier_.ask(predicted_); }

 private:
  Verifier& verifier_;
  Predicted predicted_;
};

std::string_view unwrap(const Prediction& prediction, std::string_view reply) {
  const bool is_wrapped =
      prediction.call().kind == command::Kind::mget && reply.starts_with("*1\r\n");
  return is_wrapped ? reply.substr(4) : reply;
}

}  // namespace

Verifier::Verifier(Forwarder& forwarder, Figures& figures)
    : forwarder_(forwarder),
      settings_(forwarder.settings()),
      timer_(forwarder.topology().environment().loop, [this] { judge_suspects(); }),
      verified_(figures, "verified", "Answers of the cache that were compared with Redis's."),
      mismatches_(figures, "verify_mismatches", "Answers of the cache that were wrong."),
      alarm_(figures, "verify_failing",
             "The cache has lately differed from Redis; the log names the keys.", [this] {
               return last_mismatch_ != long_ago && read_clock() - last_mismatch_ < alarm_lasts;
             }) {
  draw_next();
}

bool Verifier::draw_next() {
  const double share = settings_.cache.verify;
  if (share <= 0 || share >= 1) {
    until_sample_ = share <= 0 ? UINT64_MAX : 1;
  } else {
    until_sample_ = 1 + std::geometric_distribution<std::uint64_t>(share)(chance);
  }
  return share > 0;
}

// NOLINTNEXTLINE(misc-no-recursion): at most an MGET in a transaction
void Verifier::ask(const Predicted& predicted) {
  if (predicted.whole) send(predicted.whole, false);
  for (const Predicted& element : predicted.elements) ask(element);
}

void Verifier::send(const std::shared_ptr<Prediction>& prediction, bool is_second_time) {
  upstream::Lane* lane = prediction->lane();
  if (lane == nullptr || !lane->connection().is_open() || forwarder_.budget().is_overdrawn() ||
      !forwarder_.takes_background_read(*lane, recent_time()))
    return;
  const auto done = [this, prediction, is_second_time](const upstream::Query::Replies& replies,
                                                       Time /*sent*/) {
    if (replies.empty()) return;
    const std::string_view reply = unwrap(*prediction, replies[0]);
    if (!is_second_time) {
      compare({prediction}, reply);
    } else if (prediction->can_judge(reply) && differs(*prediction, reply)) {
      judge(prediction);
    }
  };
  auto query = std::make_unique<upstream::Query>(is_second_time ? 2 : 1, done);
  query->expected_bytes = prediction->size();
  query->has_own_errors = prediction->call().has(command::flag::own_errors);
  if (prediction->is_from_filter() || !prediction->is_tracked()) lane->spare_next_read();
  Buffer& out = lane->connection().send(std::move(query));
  out.append(prediction->call().bytes);
  if (is_second_time) out.append(resp::ping);
}

std::unique_ptr<ReplyWatcher> Verifier::watch(Predicted predicted) {
  return std::make_unique<Comparison>(*this, std::move(predicted));
}

// NOLINTNEXTLINE(misc-no-recursion): at most an MGET in a transaction
void Verifier::compare(const Predicted& predicted, std::string_view reply) {
  if (!predicted.elements.empty()) {
    resp::Reader reader(reply);
    if (reader.next().children < predicted.elements.size()) return;
    for (const Predicted& element : predicted.elements) compare(element, reader.next_value());
  }
  if (!predicted.whole || !predicted.whole->can_judge(reply)) return;
  ++verified_;
  if (differs(*predicted.whole, reply) && !predicted.whole->is_explained(forwarder_.topology()))
    send(predicted.whole, true);
}

bool Verifier::differs(const Prediction& prediction, std::string_view reply) const {
  if (prediction.matches(reply)) return false;
  if (!decoder_ || prediction.is_from_filter()) return true;
  const std::optional<std::string> plain = decoder_(prediction.call().keys[0], reply);
  return plain && !prediction.matches(*plain);
}

void Verifier::judge(const std::shared_ptr<Prediction>& prediction) {
  if (prediction->is_explained(forwarder_.topology())) return;
  if (!prediction->is_from_filter()) {
    on_mismatch(*prediction);
    return;
  }
  // A replica may still have a key that its primary had lost before the filter was built.
  if (prediction->lane()->connection().login().reads_replica || suspects_.size() >= most_suspects)
    return;
  suspects_.push_back({prediction, read_clock()});
  if (!timer_.running()) timer_.start(0s);
}

void Verifier::judge_suspects() {
  const Time now = read_clock();
  suspects_.remove_if([&](const Suspect& suspect) {
    const command::Keys& keys = suspect.prediction->call().keys;
    for (std::size_t i = 0; i < keys.size(); ++i) {
      if (!forwarder_.filters().has_missed(keys[i], forwarder_.topology().slot_for(keys[i]),
                                           suspect.prediction->made(), suspect.found))
        return now - suspect.found > longest_suspicion;
    }
    on_mismatch(*suspect.prediction);
    return true;
  });
  if (!suspects_.empty()) timer_.start(50ms);
}

void Verifier::on_mismatch(const Prediction& prediction) {
  ++mismatches_;
  last_mismatch_ = read_clock();
  const command::Call& call = prediction.call();
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    forwarder_.coherence().invalidate(call.keys[i]);
    forwarder_.filters().add(call.keys[i], hash_bytes(call.keys[i]));
  }
  const auto identity = prediction.identity();
  if (!identity) return;
  log::error(fmt::format(
      "the {} differed from Redis, which announced no change: {} '{}' as user '{}'",
      prediction.is_from_filter() ? "bloom filter" : "cache", call.spec->name,
      printable(call.keys[0].substr(0, insight::longest_shown)), printable(identity->user())));

  const auto is_own = [&](const auto& strike) { return strike.first == identity->user_hash(); };
  std::erase_if(strikes_,
                [&](const auto& strike) { return last_mismatch_ - strike.second > alarm_lasts; });
  strikes_.emplace_back(identity->user_hash(), last_mismatch_);
  if (std::ranges::count_if(strikes_, is_own) < strikes_to_drop) return;
  std::erase_if(strikes_, is_own);
  log::error(fmt::format("dropping the cache of user '{}', which has differed from Redis {} times",
                         printable(identity->user()), strikes_to_drop));
  forwarder_.identities().for_each([&](const upstream::Identity& other) {
    if (other.user_hash() != identity->user_hash()) return;
    for (const cache::Scope scope : other.scopes()) forwarder_.changes().on_invalidate_all(scope);
  });
  if (prediction.is_from_filter()) forwarder_.filters().on_new_rules();
}

}  // namespace nearside::core
