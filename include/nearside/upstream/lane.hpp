// The shared connection that carries one identity's ordinary commands for one database. Redis
// tracks what is read on it, so replies and invalidations arrive in the order they happened.
#pragma once

#include "nearside/cache/entry.hpp"
#include "nearside/upstream/connection.hpp"

namespace nearside::upstream {

class Lane;

class LaneEvents {
 public:
  virtual void on_invalidate(cache::Scope scope, std::string_view key) = 0;
  virtual void on_invalidate_all(cache::Scope scope) = 0;
  // The lane's user has other rights or passwords than when the lane last looked.
  virtual void on_access_change(const Lane& lane) = 0;

 protected:
  ~LaneEvents() = default;
};

class Lane final : private Connection::Observer {
 public:
  Lane(Node& node, Login login, cache::Scope scope, LaneEvents& events);
  Lane(const Lane&) = delete;
  Lane& operator=(const Lane&) = delete;
  ~Lane();

  void close(const std::string& cause);  // for good

  Connection& connection() { return connection_; }
  const Connection& connection() const { return connection_; }
  cache::Scope scope() const { return scope_; }

  // Empty while the lane is fit to fill the cache, as it is taken to be until it connects.
  const std::string& uncached_reason() const { return uncached_reason_; }
  bool caches() const { return uncached_reason_.empty(); }
  void stop_caching(const std::string& reason);

  // Whether the user may run every command on the same keys. Only then may one command be answered
  // from what another one read.
  bool is_unrestricted() const { return unrestricted_; }
  bool sees_all_keys() const;
  void doubt_access();  // asks Redis again, and assumes the worst until it answers

  // Runs the task when confirmed() may have reached `barrier`. Callers share one PING.
  void confirm(Time barrier, net::Task& task);

 private:
  class AccessCheck;

  void on_open() override;
  void on_close(const Failure& failure, const std::string& cause) override;
  bool on_push(std::string_view frame) override;
  void on_timer();
  void ping();
  void check_access();
  void note_access(std::string_view access);
  Duration heartbeat() const;

  Connection connection_;
  cache::Scope scope_;
  LaneEvents& events_;
  std::string uncached_reason_;
  bool was_open_ = false;
  bool unrestricted_ = false;
  std::string access_;
  Time access_checked_ = long_ago;
  Duration backoff_{};
  net::Timer timer_;  // the heartbeat while open, the backoff while not
};

}  // namespace nearside::upstream
