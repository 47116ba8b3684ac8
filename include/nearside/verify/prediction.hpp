// What the cache or the bloom filter says that Redis would reply to one read, and whether anything
// has happened since that would explain another reply.
#pragma once

#include "nearside/client/client.hpp"
#include "nearside/coherence/pending_fill.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::core {

class Prediction {
 public:
  // Without a call, the entry must be that of a read of one key.
  Prediction(Coherence& coherence, const Client& client, const cache::Entry& entry,
             const command::Call* call);
  // The bloom filter's. An MGET has one key.
  Prediction(Coherence& coherence, const Client& client, cache::Scope lane, std::string request,
             std::string_view reply);

  const command::Call& call() const { return call_; }
  bool is_from_filter() const { return is_from_filter_; }
  bool is_tracked() const { return is_tracked_; }  // not under `consistency: ttl`
  Time made() const { return made_; }
  std::size_t size() const { return size_; }  // of the reply
  std::shared_ptr<upstream::Identity> identity() const { return identity_.lock(); }
  upstream::Lane* lane() const;  // null if it has gone

  // For an MGET, these two take its one element.
  bool can_judge(std::string_view reply) const;
  bool matches(std::string_view reply) const;

  bool is_explained(const upstream::Topology& topology) const;

 private:
  Prediction(Coherence& coherence, const Client& client, cache::Scope lane, std::string request);

  std::string request_;
  std::vector<std::string_view> args_;
  command::Call call_;
  std::weak_ptr<upstream::Identity> identity_;
  cache::Scope scope_;
  PendingFill watch_;
  Time made_ = read_clock();
  Time expires_ = never;
  std::uint64_t fingerprint_ = 0;
  std::size_t size_ = 0;
  bool is_nil_ = true;
  bool is_from_filter_ = false;
  bool is_tracked_ = true;
  Charge charge_;
};

// For a reply as a whole, or for its elements. Either may be missing.
struct Predicted {
  std::shared_ptr<Prediction> whole = {};
  std::vector<Predicted> elements = {};
};

}  // namespace nearside::core
