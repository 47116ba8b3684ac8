// Sees every command before dispatch does. It queues the writes that may wait, answers reads of
// them, and holds back whatever else must come after a queued write.
#pragma once

#include "flusher.hpp"

namespace nearside::durable {

class WriteBehind {
 public:
  WriteBehind(proxy::Proxy& proxy, invalidation::Pruner& pruner);

  std::optional<proxy::Step> intercept(proxy::Client& client, const command::Call& call);

  // Returns when all that is queued now is in Redis. Throws proxy::JobError if a batch fails.
  net::Async<> drain(proxy::Agent& agent);
  bool is_drained();  // if not, it hurries

  const WriteQueue& queue() const { return queue_; }
  const Journal& journal() const { return journal_; }
  bool is_failing() const { return flusher_.is_failing() || !journal_.trouble().empty(); }

 private:
  bool runs_as_flusher(const proxy::Client& client) const;
  bool may_queue(const proxy::Client& client, const std::vector<QueuedWrite>& writes) const;
  std::optional<proxy::Step> try_queue(proxy::Client& client, const command::Call& call);
  proxy::Step accept(proxy::Client& client, const command::Call& call,
                     std::vector<QueuedWrite> writes);
  void enqueue(const std::vector<WriteQueue::Write>& writes);
  std::optional<proxy::Step> try_read(proxy::Client& client, const command::Call& call);
  std::optional<proxy::Step> hold_back(proxy::Client& client, const command::Call& call);

  proxy::Proxy& proxy_;
  WriteQueue queue_;
  Journal journal_;
  Flusher flusher_;
};

}  // namespace nearside::durable
