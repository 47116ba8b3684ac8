#include "nearside/verify/prediction.hpp"

#include "fingerprint.hpp"
#include "nearside/coherence/single_reads.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::core {

using namespace std::chrono_literals;
using command::Kind;

Prediction::Prediction(Coherence& coherence, const Client& client, cache::Scope lane,
                       std::string request)
    : request_(std::move(request)),
      args_(resp::split_request(request_)),
      call_(command::classify(args_, request_)),
      identity_(client.session().identity()),
      scope_(lane),
      watch_(coherence, lane),
      charge_(sizeof(Prediction) + request_.size() + call_.keys.size() * memory::cost_of_key) {
  for (std::size_t i = 0; i < call_.keys.size(); ++i) {
    watch_.add_key(call_.keys[i]);
    is_tracked_ = is_tracked_ && coherence.rules().match(call_.keys[i]).needs_tracking();
  }
}

Prediction::Prediction(Coherence& coherence, const Client& client, const cache::Entry& entry,
                       const command::Call* call)
    : Prediction(coherence, client, entry.scope(),
                 call != nullptr ? std::string(call->bytes) : request_for(entry)) {
  fingerprint_ = fingerprint(call_, entry.value());
  size_ = entry.value().size();
  is_nil_ = entry.is_nil;
  expires_ = entry.expires();
  // The entries under its other keys have their deadlines.
  for (std::size_t i = 1; i < call_.keys.size(); ++i) {
    for (const cache::Entry* other :
         coherence.store().entries_for(call_.keys[i], scope_, client.now()))
      expires_ = std::min(expires_, other->expires());
  }
}

Prediction::Prediction(Coherence& coherence, const Client& client, cache::Scope lane,
                       std::string request, std::string_view reply)
    : Prediction(coherence, client, lane, std::move(request)) {
  fingerprint_ = fingerprint(call_, reply);
  is_from_filter_ = true;
}

upstream::Lane* Prediction::lane() const {
  upstream::Lane* found = nullptr;
  if (const auto alive = identity()) {
    alive->for_each_lane(
        [&](upstream::Lane& lane) { found = lane.scope() == scope_ ? &lane : found; });
  }
  return found;
}

// Other errors say nothing about the key. Whether a first page is also the last can change while
// Redis rehashes.
bool Prediction::can_judge(std::string_view reply) const {
  if (resp::is_error(reply)) return resp::is_wrong_type(resp::text_of(reply));
  if (call_.kind != Kind::scan_page) return !reply.empty();
  const auto parts = resp::elements_of(reply);
  return !parts.empty() && resp::text_of(parts[0]) == "0";
}

bool Prediction::matches(std::string_view reply) const {
  if (call_.kind != Kind::ttl) return fingerprint(call_, reply) == fingerprint_;
  const std::int64_t left = resp::integer_of(reply).value_or(-3);
  if (expires_ == never) return left == (is_nil_ ? -2 : -1);

  const std::int64_t per_second = call_.spec->name == "ttl" ? 1 : 1000;
  const std::int64_t own = (expires_ - recent_time()) / 1s;
  const std::int64_t ahead = left / per_second - own;
  return left >= 0 && ahead >= -2 && ahead <= 2;
}

bool Prediction::is_explained(const upstream::Topology& topology) const {
  const upstream::Lane* own = lane();
  // A replica goes by its own clock.
  constexpr Duration skew = 1s;
  return !watch_.is_undisturbed() || (!is_tracked_ && !is_from_filter_) ||
         expires_ < read_clock() + skew || own == nullptr || own->tracking_since() > made_ ||
         topology.moved_since(topology.slot_for(call_.keys[0]), made_);
}

}  // namespace nearside::core
