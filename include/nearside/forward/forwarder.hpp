// Gets a command to Redis, on a shared lane or a dedicated connection, and holds it back where it
// must wait. Each group of functions is defined in the file named above it.
#pragma once

#include "nearside/forward/control_command.hpp"
#include "nearside/forward/forwarded_command.hpp"
#include "nearside/forward/held_replies.hpp"
#include "nearside/forward/subscribing.hpp"
#include "nearside/upstream/pool.hpp"
#include "nearside/upstream/rate_limit.hpp"

namespace nearside::core {

struct ChosenLane {
  upstream::Lane& lane;
  const Target& target;
  bool is_replica;
  bool is_for_hits_only = false;  // a miss goes on a dedicated connection

  // If a replica fails, the read goes to the primary, where later writes would already have run.
  Order order_of_reads() const { return is_replica ? Order::bars_writes : Order::free; }
};

// Whether a shared lane can carry the command for a client of this protocol.
bool fits_lane(const command::Call& call, resp::Protocol protocol);

// Answers with the failure. With `close_on_failure` the client is then closed, since its next
// commands count on this one.
Step fail_now(Client& client, const upstream::Failure& failure, bool close_on_failure);

class DedicatedConnection;

class Forwarder {
 public:
  // It is told when a Cluster node has dropped one of a client's shard channels.
  using OnLostChannel = std::function<void(Client&)>;

  Forwarder(upstream::Topology& topology, upstream::Identities& identities, upstream::Pool& pool,
            upstream::Filters& filters, Changes& changes, Figures& figures,
            OnLostChannel on_lost_channel);

  void on_new_settings();
  void stop() { held_replies_.clear(); }  // before the clients are destroyed

  const config::Settings& settings() const { return settings_; }
  upstream::Topology& topology() { return topology_; }
  memory::Budget& budget() const { return *topology_.environment().budget; }
  upstream::Identities& identities() { return identities_; }
  upstream::Pool& pool() { return pool_; }
  Subscribing& subscribing() { return subscribing_; }
  upstream::Filters& filters() { return filters_; }
  Changes& changes() { return changes_; }
  Coherence& coherence() { return coherence_; }
  HeldReplies& held_replies() { return held_replies_; }
  upstream::RateLimit& rate_limit() { return rate_limit_; }
  void count_redirect() { ++redirects_; }
  void count_retry() { ++retries_; }
  void note_lost_channel(Client& client) const { on_lost_channel_(client); }

  // forwarder.cpp
  upstream::Node& node_for(const Target& target) const;
  ChosenLane primary_lane(Client& client, const Target& target, bool reads) const;
  // The lane for a read of these keys, which share a slot.
  ChosenLane lane_for_read(Client& client, const command::Keys& keys, const Target& target);
  // The client has asked a replica to redirect it, which that does only on the client's own
  // connection.
  bool is_redirected(const Client& client) const {
    return client.session().wants_redirects() &&
           topology_.mode() == upstream::Topology::Mode::standalone &&
           topology_.home().says_replica();
  }
  // Whether the client's earlier commands let it start one with a key, on a lane.
  bool may_take_lane(Client& client, upstream::Slot slot, bool reads) const;
  // Nothing means "go ahead". Otherwise the client must wait, or has been answered because the node
  // is known to be down.
  std::optional<Step> check_before_sending(Client& client, upstream::Connection& connection,
                                           const command::Call& call);
  // After a command has been routed. See check_before_sending().
  void end_no_touch();
  // Waits until it is known where commands go, or answers with why that cannot be found out.
  Step await_topology(Client& client, bool close_on_failure);

  // fairness.cpp
  // Whether the command should have a connection to itself, since it would hold others up on a
  // lane.
  bool goes_alone(Client& client, const command::Call& call, const Target& target);
  // Whether a connection of its own is to be had at once.
  bool can_lend(const Client& client, const upstream::Node& node) const;
  bool is_full(const upstream::Connection& connection) const;  // of replies that are due
  // Whether the lane can take a read that no client waits for. It yields to clients' own commands.
  bool takes_background_read(upstream::Lane& lane, Time now);
  // Whether the client's writes may take another way than the main lane just now.
  bool is_diverted(Client& client) const;
  // The size of the reply, as a request should expect it.
  ReplySizes::Guess guess_reply(const command::Call& call, upstream::Node& node) const;
  // `client` is null if nobody waits for the reply.
  void note_reply(Client* client, const ReplySizes::Guess& guessed, std::string_view request,
                  std::size_t bytes);
  void note_too_large(const ReplySizes::Guess& guessed,
                      std::string_view request);  // Redis closed the connection

  // large_replies.cpp, for a frame on a lane
  bool has_room_for(const upstream::LargeFrame& frame, std::size_t copies) const;
  bool is_best_whole(const upstream::LargeFrame& frame) const;
  bool holds_whole(const upstream::LargeFrame& frame) const;

  // lane_request.cpp
  void forward(Client& client, const ChosenLane& chosen, const command::Call& call);
  void forward(ForwardedCommand forwarded, upstream::Lane& lane);

  // dedicated_connection.cpp
  Step send_dedicated(Client& client, const command::Call& call, const Target& target);
  // Sets `dedicated` to a connection that the client may send on now, or returns what becomes of
  // the command.
  std::optional<Step> take_dedicated(Client& client, const command::Call& call,
                                     const Target& target, DedicatedConnection*& dedicated);
  // For when the pool is exhausted: waits, and in the end fails.
  Step wait_for_pool(Client& client, const upstream::Node& node, bool close_on_failure);

  // control_command.cpp. The client must be idle.
  Step send_control(Client& client, ControlCommand control);

  // stale.cpp, for stale_if_error. The first two return false, having done nothing, unless every
  // entry that the read needs may be served.
  bool write_stale(Client& client, const command::Call& call);
  bool answer_stale(Reply& reply, std::string_view request, std::optional<Duration> window);
  // What GET may be answered with, in the client's protocol; empty if nothing.
  std::string find_stale_value(Client& client, std::string_view key);
  // Another node of the shard is about to give a newer answer than a lost one left behind.
  void forget_stale_copies(Client& client, const upstream::Lane& asked, const command::Keys& keys);
  bool serves_stale() const { return serves_stale_; }  // under any rule
  void count_stale_reply() { ++stale_replies_; }
  std::uint64_t stale_replies() const { return stale_replies_.value(); }

 private:
  std::size_t largest_shared_reply(const command::Call& call, upstream::Node& node) const;
  std::optional<Step> await_rate(Client& client, const upstream::Node& node, bool close_on_failure);
  const cache::Entry* find_stale(Client& client, const command::Call& call, std::string_view name,
                                 std::optional<Duration> window);
  std::optional<SharedBytes> build_stale(Client& client, const command::Call& call,
                                         std::optional<Duration> window);

  const config::Settings& settings_;
  upstream::Topology& topology_;
  upstream::Identities& identities_;
  upstream::Pool& pool_;
  upstream::Filters& filters_;
  Changes& changes_;
  Coherence& coherence_;
  OnLostChannel on_lost_channel_;
  upstream::RateLimit rate_limit_{0};
  bool reads_replicas_ = false;  // under any rule
  bool serves_stale_ = false;
  upstream::Connection* untouching_ = nullptr;
  ReplySizes sizes_;
  Subscribing subscribing_;
  HeldReplies held_replies_;
  Counter stale_replies_;
  Counter redirects_;
  Counter retries_;
  Counter rate_limited_;
};

}  // namespace nearside::core
