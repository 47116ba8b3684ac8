// The dedicated connections that one client holds: at most one for each node.
#pragma once

#include <algorithm>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "nearside/forward/dedicated_connection.hpp"

namespace nearside::core {

class Forwarder;

class DedicatedConnections final : public HeldConnections {
 public:
  DedicatedConnections(Forwarder& forwarder, Client& client)
      : forwarder_(forwarder), client_(client) {}
  DedicatedConnections(const DedicatedConnections&) = delete;
  DedicatedConnections& operator=(const DedicatedConnections&) = delete;

  DedicatedConnection* borrow(upstream::Node& node,
                              upstream::Pool::Term term);  // null if the pool is exhausted
  void drop(const DedicatedConnection& dedicated);
  void clear() override;
  void tend() override;
  void foresee(std::string_view input) override;
  void forget_foreseen();
  bool is_blocked() const override { return blocked() != nullptr; }
  bool is_listening() const override;
  bool is_tunnel() const override { return tunnel() != nullptr; }
  bool pass(std::string_view bytes) override { return tunnel()->pass(bytes); }

  bool has_room_for_rest() override;
  void pass_rest(std::string_view bytes, bool is_last) override;
  void abandon_rest() override;

  template <typename Predicate>
  DedicatedConnection* find_if(Predicate predicate) const {
    const auto found = std::ranges::find_if(
        connections_, [&](const auto& dedicated) { return predicate(*dedicated); });
    return found == connections_.end() ? nullptr : found->get();
  }
  const std::vector<std::unique_ptr<DedicatedConnection>>& all() const { return connections_; }

  // In front of one server, all of a client's commands travel on a dedicated connection that holds
  // state.
  DedicatedConnection* pinned() const { return connections_.empty() ? nullptr : find_pinned(); }
  DedicatedConnection* blocked() const;
  DedicatedConnection* tunnel() const;
  DedicatedConnection* subscriber() const;

  // Their user, database or protocol is no longer what the pool lent them for.
  void mark_changed() const;

  // State that any connection of the client's own must have, and is given when it is borrowed.
  void note_setup(const std::string& name, std::string_view request);
  void note_fieldset(std::string_view request);  // HIMPORT PREPARE, DISCARD or DISCARDALL

  // A client whose commands have held a lane up uses a connection of its own, until several in a
  // row have been answered quickly.
  bool is_heavy() const { return heavy_for_ > 0; }
  void note_heavy() { heavy_for_ = std::max<std::size_t>(16, 2 * client_.sequence().unanswered()); }
  void note_light() { heavy_for_ -= is_heavy() ? 1U : 0U; }

  // A pipeline that mixes a module's commands with others would wait a round trip at each change of
  // connection. So behind such a command, the next few may take its connection too.
  void note_sent(bool invites_followers) {
    followers_ = invites_followers ? 16 : followers_ - std::min<std::size_t>(followers_, 1);
  }
  bool takes_followers() const { return followers_ > 0 && !empty() && !client_.is_idle(); }

  // What other modules keep for as long as these connections may last. Hold it by a shared_ptr.
  Attachments& companions() { return companions_; }

  // Shard channels that a Cluster node dropped when their slot moved. They are subscribed to again
  // on the new owner, without the client seeing it.
  const std::set<std::string>& lost_channels() const { return lost_channels_; }
  void note_lost_channel(const std::string& channel);
  bool forget_lost_channel(const std::string& channel) { return lost_channels_.erase(channel) > 0; }
  std::size_t count_shard_channels() const;

 private:
  DedicatedConnection* find_pinned() const;
  DedicatedConnection* awaiting_rest() const;

  Forwarder& forwarder_;
  Client& client_;
  std::uint64_t foreseen_ = 0;  // a SUBSCRIBE in the input, by its number in Subscribing
  std::size_t followers_ = 0;
  std::size_t heavy_for_ = 0;                                     // more replies
  std::map<std::string, std::pair<std::string, Charge>> setups_;  // requests, by what they set up
  std::set<std::string> lost_channels_;
  Attachments companions_;
  std::vector<std::unique_ptr<DedicatedConnection>> connections_;
};

// For how long a command is likely to keep its connection.
inline upstream::Pool::Term term_of(command::Flags flags, command::Kind kind) {
  using command::Kind;
  using Term = upstream::Pool::Term;
  if (kind == Kind::multi || kind == Kind::watch) return Term::transaction;
  const bool lasts = (flags & (command::flag::blocks | command::flag::opens)) != 0 &&
                     (flags & command::flag::undescribed) == 0;
  return lasts ? Term::lasting : Term::brief;
}

// The handler gives every client this kind.
inline DedicatedConnections& connections_of(const Client& client) {
  return static_cast<DedicatedConnections&>(client.connections());
}

// On a Cluster, a reply may wait here for its other parts. An invalidation must not pass it.
inline void order_invalidations(Client& client) {
  if (!client.is_blocked()) client.hold_pushes();
}

// Redis lets such a client run next to nothing.
inline bool is_resp2_subscriber(const Client& client) {
  return !client.connections().empty() && client.session().protocol() == resp::Protocol::resp2 &&
         connections_of(client).subscriber() != nullptr;
}

// If not, the client's next command is queued or refused.
inline bool runs_commands(const Client& client) {
  return client.session().transaction() == nullptr && !is_resp2_subscriber(client) &&
         connections_of(client).find_if(std::mem_fn(&DedicatedConnection::is_in_transaction)) ==
             nullptr;
}

inline bool is_watching(const Client& client) {
  return connections_of(client).find_if(std::mem_fn(&DedicatedConnection::may_be_watching)) !=
         nullptr;
}

inline bool is_tracking(const Client& client) {
  return client.session().is_tracking() ||
         connections_of(client).find_if([](DedicatedConnection& dedicated) {
           return dedicated.state().is_tracking();
         }) != nullptr;
}

}  // namespace nearside::core
