// Chooses a command's way once the stages are done with it: the cache, a lane, a dedicated
// connection, or an answer from this process. Each group of functions is defined in the file named
// above it.
#pragma once

#include "nearside/reads/reads.hpp"

namespace nearside::core {

// How many commands an idle client's transaction holds, if it is in one.
std::optional<std::size_t> queued_commands(const Client& client);

// Does a slice of some work. When it is all done, it writes the reply and returns true.
using Slice = std::function<bool(Buffer&)>;

class Router {
 public:
  using Route = Step (*)(Router&, Client&, const command::Call&);
  // Whether a stage must see this command of a transaction on its own.
  using NeedsStages = std::function<bool(const command::Call&)>;

  Router(Reads& reads, Route on_cluster, NeedsStages needs_stages);

  const config::Settings& settings() const { return settings_; }
  const upstream::Topology& topology() const { return topology_; }
  Forwarder& forwarder() { return forwarder_; }
  Reads& reads() { return reads_; }

  // router.cpp
  Step route(Client& client, const command::Call& call);
  Step send_to(Client& client, const command::Call& call, const Target& target);
  // whole_transaction.cpp. `body` is what stands between MULTI and EXEC, and has one slot. If it
  // only
  // reads, and is not watched, it is answered from the cache or sent as a read. Nothing otherwise.
  // With `is_acknowledged` the client has had its OK and each QUEUED.
  std::optional<Step> run_if_only_reads(Client& client, std::string_view body, upstream::Slot slot,
                                        bool is_acknowledged);

  // For these two, nothing means "go ahead". Otherwise the client must wait, or has been answered.
  std::optional<Step> await_redis(Client& client);
  // For a command that runs alone, as a job, and so cannot be part of a transaction.
  std::optional<Step> await_own_turn(Client& client, const command::Call& call);

  // local_answers.cpp
  // Answers from this process, in the command's turn, if the client has the login that Redis asks
  // for.
  Step answer_locally(Client& client, const command::Call& call,
                      std::function<void(Buffer&)> write);
  // The same, for work that would hold the loop if it were done at once.
  Step answer_in_slices(Client& client, const command::Call& call, Slice slice);
  // Answers with an error, which aborts the client's transaction as one of Redis's own would.
  Step refuse(Client& client, const command::Call& call, std::string_view error);

 private:
  Step choose_way(Client& client, const command::Call& call);
  bool answer_ping(Client& client, const command::Call& call);
  Step send_down(Client& client, const command::Call& call, const ChosenLane& chosen);
  bool is_known_to_be_logged_in(const Client& client) const;
  // whole_transaction.cpp
  Step begin_transaction(Client& client, const command::Call& multi);

  Reads& reads_;
  Forwarder& forwarder_;
  const config::Settings& settings_;
  const upstream::Topology& topology_;
  Route on_cluster_;
  NeedsStages needs_stages_;
};

}  // namespace nearside::core
