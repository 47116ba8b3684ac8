// One Redis server: its part in the topology, its health, and what all connections to it share.
#pragma once

#include <memory>
#include <set>
#include <string>
#include <vector>

#include "nearside/base/by_id.hpp"
#include "nearside/base/histogram.hpp"
#include "nearside/cache/barrier.hpp"
#include "nearside/connection/breaker.hpp"
#include "nearside/connection/greeting.hpp"
#include "nearside/connection/large_cursors.hpp"
#include "nearside/connection/openings.hpp"
#include "nearside/connection/request.hpp"
#include "nearside/connection/server_limits.hpp"
#include "nearside/memory/budget.hpp"
#include "nearside/net/resolver.hpp"
#include "nearside/net/tls.hpp"
#include "nearside/resp/inline_command.hpp"

namespace nearside::upstream {

class Connection;
class Node;
class SlotWatch;
class Witness;

class NodeEvents {
 public:
  virtual void on_lane_open(Node& node, const Login& login, const ServerFacts& facts) = 0;
  virtual void on_trouble(Node& node) = 0;
  virtual void on_read_only(Node& node) = 0;  // it has refused a write

 protected:
  ~NodeEvents() = default;
};

// Has logged-in connections to give away, for when Redis will not let a new one in.
class Spares {
 public:
  virtual bool has_spare_for(const Connection& connection) const = 0;
  virtual std::unique_ptr<Connection> take_spare_for(const Connection& connection) = 0;  // or null

 protected:
  ~Spares() = default;
};

// What no client has used for this long is no longer watched closely, but checked when it is
// needed.
inline constexpr Duration quiet_after = std::chrono::seconds(5);

// The round trip whose reply is being handled just now.
struct Trip {
  const Node* node = nullptr;  // null between replies
  Time sent = never;
  Time logged_in = never;  // its connection
};

// What is the same for all nodes.
struct Environment {
  net::Loop& loop;
  const config::Settings& settings;
  std::optional<net::TlsContext> tls;
  Spares* spares = nullptr;
  memory::Budget* budget = nullptr;
  mutable Trip trip = {};
  // A connection that has been idle for this long is sent a PING. See IdleProbe.
  static constexpr Duration least_idle_limit = std::chrono::seconds(1);
  mutable Duration idle_limit = least_idle_limit;
  mutable resp::Quoting quoting = resp::Quoting::ends_word;  // of the server last greeted

  std::uint32_t next_id() const { return ++last_id; }  // for nodes, logins and lanes alike
  mutable std::uint32_t last_id = 0;
  mutable std::uint64_t connections_made = 0;
};

class Node : public std::enable_shared_from_this<Node> {
 public:
  enum class Part : std::uint8_t { spare, primary, replica };

  Node(const Environment& environment, const config::Address& address, NodeEvents* events);
  Node(const Node&) = delete;
  Node& operator=(const Node&) = delete;
  ~Node();

  net::Loop& loop() const { return environment_.loop; }
  const config::Settings& settings() const { return environment_.settings; }
  Spares* spares() const { return environment_.spares; }
  memory::Budget* budget() const { return environment_.budget; }  // none for a broker's node
  Openings& openings() { return openings_; }
  const Environment& environment() const { return environment_; }
  ServerLimits& limits() { return limits_; }
  Witness& witness();
  net::Resolver& resolver() { return resolver_; }
  const config::Address& address() const { return resolver_.address(); }
  const std::string& name() const { return name_; }
  std::uint32_t id() const { return id_; }  // never used twice
  std::unique_ptr<net::TlsSession> start_tls() const;

  // Set by the topology.
  Part part = Part::spare;
  std::vector<Node*> replicas;
  std::uint32_t nearest = 0;  // for a primary: the ID of the node that read_from: nearest reads
  Time nearest_chosen = long_ago;
  Time deposed = long_ago;          // it last stopped being a primary
  Time slots_confirmed = long_ago;  // it last said which slots it owns
  Time doubted = long_ago;          // it last disowned something that we took to be its

  Time used = long_ago;  // by a client, to within a heartbeat
  bool is_quiet(Time now) const { return now - used > quiet_after; }

  // For a Cluster's primary.
  Time watched = long_ago;          // it last showed no sign of a change in the Cluster
  Time absence_needed = long_ago;   // a read last relied on its announcing new keys
  net::WaitList awaiting_slots;     // see Topology::recheck()
  SlotWatch* slot_watch = nullptr;  // once it has one
  void watch_slots(Time now) {
    used = absence_needed = now;
  }  // for a client that must hear of every move

  // As in ServerFacts, from the latest greeting. Before the first, any hash field may expire.
  int version = 0;
  bool expires_hash_fields = true;
  bool moves_slots_at_once = false;
  bool is_valkey = false;

  std::size_t hot_keys_wanted = 10;  // by the latest HOTKEYS START
  LargeCursors large_cursors;

  cache::Barrier opaque_writes;  // own writes to it whose keys are not known

  // Kept by its connections. Blocking commands have no part in the latency.
  std::uint64_t replies = 0;
  Histogram latency;

  // Health. While the breaker is not closed, nothing should be sent but the node's own probes.
  const Breaker& breaker() const { return breaker_; }
  bool is_available() const { return breaker_.state() == Breaker::State::closed; }
  bool is_failing() const { return failed_ > answered_; }
  bool has_answered() const { return answered_ != long_ago; }
  bool timed_out_since(Time then) const { return timed_out_ > std::max(then, answered_); }
  // A timeout may be one connection's fault. A new one has until this time to show that.
  Time second_chance() const {
    return timed_out_ + std::chrono::milliseconds(250) + 4 * round_trip_;
  }
  bool is_silent() const { return silent_; }
  // It has turned a new connection away lately, for having too many.
  bool is_full(Time now) const { return now - turned_away_ < std::chrono::seconds(3); }
  void check_silence(Time now);  // whether a reply is overdue, though not yet timed out
  // A reply has taken longer than upstream.timeout, and the node has answered nothing since.
  bool is_overdue() const { return overdue_ > answered_; }
  // A request that has waited this long is being held up by something.
  Duration stall_after() const {
    return std::max<Duration>(std::chrono::milliseconds(10), 4 * least_round_trip_);
  }
  std::string_view role_name() const {
    return part == Part::primary && !says_replica_ ? "primary" : "replica";
  }
  // What a lone server has last said of itself.
  bool says_replica() const { return says_replica_; }
  void note_role(bool is_replica) { says_replica_ = is_replica; }
  std::string_view state_name() const;  // up, down, silent or unknown
  Duration round_trip() const { return round_trip_; }
  // The shortest of late, which says more of the distance than of the load. 0 until it is known.
  Duration least_round_trip() const { return least_round_trip_; }
  const std::string& last_error() const { return last_error_; }

  Failure describe(Failure::Kind kind, const std::string& cause) const;
  Failure refusal() const;  // for a command that is not even tried

  // From its connections.
  void attach(Connection& connection);
  void detach(Connection& connection);
  void note_reply(Time now, std::optional<Duration> round_trip);
  void note_failure(const std::string& cause, std::size_t count, bool timed_out);
  void note_overdue() { overdue_ = read_clock(); }
  void note_full() { turned_away_ = read_clock(); }
  // A connection was found dead after it had been silent for so long.
  void note_forgotten(Duration silence);
  // Unless the refusal is certain to be the server's own, only the lanes ask for its role.
  void note_read_only(bool is_certain);
  void note_lane_open(const Login& login, const ServerFacts& facts);
  void note_lane_closed(const std::string& cause);
  void warn_once(const std::string& message);

  bool is_in_use() const;
  bool has_open_connection() const;
  void close_connections(const std::string& cause);
  void renew_logins();  // the password in upstream.url has changed

 private:
  void probe();
  void report(const std::string& cause);

  const Environment& environment_;
  Openings openings_{environment_.loop};
  NodeEvents* events_;
  std::uint32_t id_;
  net::Resolver resolver_;
  std::string name_;
  std::set<Connection*, ById> connections_;

  Breaker breaker_;
  Time answered_ = long_ago;
  Time failed_ = long_ago;
  Time timed_out_ = long_ago;
  Time overdue_ = long_ago;
  Time turned_away_ = long_ago;
  bool silent_ = false;
  bool says_replica_ = false;
  ServerLimits limits_;
  Duration least_round_trip_{};  // of late
  Duration round_trip_{};
  std::string last_error_;
  std::string last_report_;
  std::set<std::string> warnings_;

  net::Timer probe_timer_;
  std::unique_ptr<Connection> prober_;
  std::unique_ptr<Witness> witness_;
};

}  // namespace nearside::upstream
