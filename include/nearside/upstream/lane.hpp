// The shared connection that carries one identity's ordinary commands for one node and database.
// Redis tracks what is read on it, so replies and invalidations arrive in the order they happened.
#pragma once

#include "nearside/cache/entry.hpp"
#include "nearside/connection/connection.hpp"
#include "nearside/connection/permissions.hpp"

namespace nearside::upstream {

class Lane;

// Of a request. Redis can be set to close a connection that sends 1 MiB at once.
inline constexpr std::size_t largest_on_lane = 1000 << 10;

// An identity has up to one lane of each use, for a node and a database.
enum class LaneUse : std::uint8_t {
  main,
  replica,   // reads from a replica
  relief,    // reads, while the main lane is held up
  overflow,  // all other commands meanwhile. They could be paused, and so must not hold reads up.
};

class LaneEvents {
 public:
  virtual void on_invalidate(std::string_view key, cache::Scope lane) = 0;
  virtual void on_invalidate_all(cache::Scope scope) = 0;
  // The lane's user has other rights or passwords than when the lane last looked.
  virtual void on_access_change(const Lane& lane) = 0;
  virtual void on_role(Node& node, bool is_replica) = 0;  // of a node that we take for a primary
  // A connection on which Redis tells the rights of any user, or null.
  virtual Connection* find_inspector(Node& node) = 0;

 protected:
  ~LaneEvents() = default;
};

class Lane final : private Connection::Observer {
 public:
  // `on_stall` is called again and again while the lane's oldest request is held up.
  Lane(Node& node, Login login, LaneEvents& events, std::function<void(Lane&)> on_stall = {});
  Lane(const Lane&) = delete;
  Lane& operator=(const Lane&) = delete;
  ~Lane();

  void close(const std::string& cause);  // for good

  Connection& connection() { return connection_; }
  const Connection& connection() const { return connection_; }
  Node& node() const { return connection_.node(); }
  cache::Scope scope() const { return scope_; }
  bool is_wanted() const;  // its node still plays the part that it was opened for
  void note_need() { needed_ = read_clock(); }  // an optional lane is closed some time after this

  // From let_pass() until the lane has answered what it had then, commands should take another.
  void let_pass();
  bool is_passed() const {
    return passed_ != long_ago && !connection_.is_idle() &&
           connection_.oldest_request()->sent <= passed_;
  }
  void ping();

  // lane_heartbeat.cpp. A lane that clients use asks Redis several times a second whether it still
  // serves, and about the user's rights. A quiet one is only kept alive, and asks when it is next
  // used.
  void note_use() {
    if (!is_used_) wake();
  }
  void note_cached_key(std::string_view key) {  // on a Cluster
    if (wants_key_) remember(key);
  }
  bool is_quiet() const { return is_quiet_; }
  bool is_waking() const { return is_waking_ || awaits_inspector_; }  // until it has the answers
  void check_health();  // a quiet lane does so at once
  // For a new client that has no login, as Redis may have been given a password. True if the lane
  // has not asked about that since `then`, or awaits the answer. It asks now if need be.
  bool recheck_access(Time then);
  void note_stale_reader() { has_stale_readers_ = true; }  // a client has asked for STALE

  // Redis forgets what it tracked when a connection closes. Entries from before this time are
  // kept until Redis is back, but only to be served stale. `never` while the lane is closed.
  Time tracking_since() const { return tracking_since_; }
  // Redis has answered on it within cache.max_staleness, and was fit to serve.
  bool is_fresh(Time now) const {
    return connection_.is_open() && !connection_.is_refusing() && !is_quiet_ && !is_waking() &&
           now - connection_.confirmed() < node().settings().cache.max_staleness;
  }
  // Up to when an entry is known to have been right.
  Time known_until(Time filled) const {
    return filled >= tracking_since_ ? connection_.confirmed() : lost_at_;
  }
  // What Redis made of its login when it last answered.
  bool was_accepted() const { return accepted_; }
  bool was_refused() const { return refused_; }

  // Empty while the lane is fit to fill the cache, as it is taken to be until it connects.
  std::string uncached_reason() const { return is_off_ ? "the mode is off" : uncached_reason_; }
  bool caches() const { return !is_off_ && uncached_reason_.empty(); }
  bool caches(const config::Rule& rule) const {
    return rule.fills() && (rule.needs_tracking() ? caches() : gives_ttls_);
  }
  void follow_mode();  // when all rules are off, Redis is told to track nothing
  void note_ttl_refused(std::string_view error);
  bool runs_scripts() const { return runs_scripts_; }  // as far as is known
  void note_script_refused() { runs_scripts_ = false; }
  // How it has gone with wrapping a client's write in a transaction.
  struct Wrapping {
    bool has_worked = false;
    Time paused_until = long_ago;
  };
  Wrapping& wrapping() { return wrapping_; }

  // Whether the user may run every command on the same keys. Only then may one command be answered
  // from what another one read.
  bool is_unrestricted() const { return permissions_.is_unrestricted(); }
  // Whether its user may run ACL GETUSER.
  bool knows_access() const { return !permissions_.reply().empty(); }
  bool sees_all_keys() const { return permissions_.sees_all_keys(); }
  bool is_known_to_allow(std::string_view key) const;  // any read of it
  // When the lane last asked, even if it is now closed.
  bool may_do_all_to(std::string_view key) const { return permissions_.may_do_all_to(key); }

  // Call one of these before a read is sent. Redis pays for every key that it tracks, so after a
  // run of reads that fill nothing, it is told to stop until the next one that does.
  void track_next_read();
  void spare_next_read();

  // For Nearside's own commands. Redis would track every key that a script declares, and forget
  // only those that are later written.
  void spare_now();
  bool tracked_last_read() const { return tracks_; }  // the one whose reply has just come

  // Redis has answered such a read. False if its reply must not be cached.
  bool note_allowed(std::uint16_t command, std::string_view key, bool has_other_keys);
  void doubt_access();  // asks Redis again, and assumes the worst until it answers

  // Runs the task when confirmed() may have reached `barrier`. Callers share one PING.
  void confirm(Time barrier, net::Task& task);

  Time last_causal_hit = long_ago;

 private:
  void on_open() override;
  void on_close(const Failure& failure, const std::string& cause) override;
  bool on_push(std::string_view frame) override;
  void on_stall() override;
  void on_read_only() override;
  void on_out_of_step() override { drop_entries(); }
  void reconnect();
  void ask(const std::string& command, void (Lane::*then)(std::string_view reply));

  // lane_heartbeat.cpp
  void wake();
  void remember(std::string_view key);
  void beat(Time now);
  void keep_alive(Time now);
  bool checks_role() const;
  void ask_role();
  void on_role(std::string_view reply);
  void check_serving();
  void on_serving(std::string_view reply);
  void check_access();
  void ask_inspector();
  void on_inspected(std::string_view access);
  void on_access(std::string_view reply);
  void stop_caching(const std::string& reason);
  void drop_entries();
  void set_tracking(bool all_reads);
  Duration heartbeat() const;
  void on_timer();

  Connection connection_;
  cache::Scope scope_ = connection_.node().environment().next_id();
  LaneEvents& events_;
  std::function<void(Lane&)> on_stall_;
  Time needed_ = read_clock();
  Time passed_ = long_ago;
  Time used_ = read_clock();
  bool is_used_ = false;  // since the last heartbeat
  bool is_quiet_ = false;
  bool is_waking_ = false;
  bool awaits_inspector_ = false;  // as part of waking
  bool wants_key_ = true;
  std::string recent_key_;  // for the next heartbeat to ask about
  Time role_checked_ = long_ago;
  Time role_doubted_ = long_ago;
  Time serving_checked_ = long_ago;
  std::string uncached_reason_;
  Time tracking_since_ = never;
  Time lost_at_ = long_ago;  // how far the connection that filled older entries was confirmed
  bool may_have_entries_ = false;
  bool is_off_ = false;
  bool gives_ttls_ = true;
  bool runs_scripts_ = true;
  Wrapping wrapping_;
  bool loading_ = false;
  bool accepted_ = false;
  bool refused_ = false;
  bool tracks_ = true;      // as of the latest reply
  bool will_track_ = true;  // as of the latest request
  std::size_t spared_ = 0;  // reads since the latest fill
  bool is_filling_rare_ = false;
  Permissions permissions_;
  // What another user's connection was told of this user's rights. Its questions hold it weakly.
  std::shared_ptr<Permissions> inspected_ = std::make_shared<Permissions>();
  net::Task access_check_{[this] { check_access(); }};  // one for all reads of a pass
  Time access_checked_ = long_ago;
  Time access_known_ = long_ago;  // when the latest of those that has been answered was sent
  bool has_stale_readers_ = false;
  Duration backoff_{};
  net::Timer timer_;  // the heartbeat while open, the backoff while not
};

}  // namespace nearside::upstream
