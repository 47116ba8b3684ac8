// The stage for write-behind. It queues the writes that may wait, answers reads of them, and holds
// back whatever else must come after a queued write. A queued key is kept out of the cache, so hits
// need not pass here.
#pragma once

#include "flusher.hpp"
#include "queued_reads.hpp"

namespace nearside::durable {

class WriteBehind final : public core::Stage, core::FollowUp {
 public:
  WriteBehind(core::Proxy& proxy, const store::Allowances& allowances, invalidation::Pruner& pruner,
              rules::TtlPolicy& ttls, Counter& queued, Counter& flushed, Counter& refused);

  core::Interests interest_in(const config::Rule& rule) const override;
  core::Step run(core::Client& client, const command::Call& call, core::Next next) override;
  // MULTI has waited for all that was queued before it.
  bool acts_in_transaction(const command::Call& call) const override { return may_replace(call); }
  // It is too large to be queued, and only its keys matter.
  bool needs_whole(const command::Call& call) const override {
    return hides_keys(call) && !refused_.all().empty();
  }
  net::Async<> before_job(core::Job& job, const core::Job::Commands* commands) override;

  // Returns when all that is queued now is in Redis. Throws core::JobError if a batch fails.
  net::Async<> drain(core::Job& job);
  bool is_drained();  // if not, it hurries

  // For a write that is set aside. They throw std::runtime_error if the disk fails.
  net::Async<> retry(core::Job& job, Name name);
  net::Async<> drop(core::Job& job, Name name);

  bool runs_as_flusher(const core::Client& client) const;
  const RefusedWrites& refused() const { return refused_; }
  const WriteQueue& queue() const { return queue_; }
  const Journal& journal() const { return journal_; }
  bool is_failing() const { return flusher_.is_failing() || !journal_.trouble().empty(); }
  std::size_t memory() const { return queue_.memory() + journal_.memory() + refused_.memory(); }

 private:
  // The room that a command's writes will take.
  struct Need {
    std::size_t bytes = 0;  // towards write_behind.max_size
    std::size_t index = 0;
  };

  // A write that goes straight to Redis replaces one that is set aside, once it has succeeded.
  bool may_replace(const command::Call& call) const;
  core::Step forward(core::Client& client, const command::Call& call, core::Next next);
  bool is_needed_for(const core::Outcome& outcome) const override;
  net::Async<> follow_up(core::Job& job, std::span<core::Outcome> outcomes) override;

  bool may_queue(const core::Client& client, const std::vector<QueuedWrite>& writes) const;
  std::optional<core::Step> try_queue(core::Client& client, const command::Call& call);
  std::string_view limit_reached(const Need& need) const;  // empty if none is
  std::optional<core::Step> await_room(core::Client& client, const command::Call& call,
                                       const Need& need);
  core::Step accept(core::Client& client, const command::Call& call,
                    std::vector<QueuedWrite> writes);
  void enqueue(const std::vector<WriteQueue::Write>& writes);
  std::optional<core::Step> hold_back(core::Client& client, const command::Call& call);

  // Whether a write numbered up to `newest` is queued for the key, or for any key. If so, it
  // hurries.
  bool is_waiting(const std::optional<Name>& name, std::int64_t newest);
  net::Async<> await_flush(core::Job& job, std::optional<Name> name);

  core::Proxy& proxy_;
  const store::Allowances& allowances_;
  rules::TtlPolicy& ttls_;
  Counter& queued_;
  WriteQueue queue_;
  Journal journal_;
  QueuedReads reads_;
  RefusedWrites refused_;
  Flusher flusher_;
};

}  // namespace nearside::durable
