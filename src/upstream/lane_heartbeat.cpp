// What a lane asks Redis of its own accord.
#include "nearside/base/random.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "nearside/upstream/lane.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

// With three heartbeats a second, each of the three questions is then asked about once.
constexpr Duration question_interval = 800ms;

constexpr Duration informed_interval = 1200ms;  // every second heartbeat of a quiet lane

constexpr std::size_t longest_recent_key = 512;

}  // namespace

Duration Lane::heartbeat() const {
  const Duration busy =
      std::clamp<Duration>(node().settings().cache.max_staleness / 3, 10ms, 320ms);
  return jittered(is_quiet_ ? 1s : busy, 0.85);
}

// It asks one question at most. Any reply confirms the lane, so a hit need not wait on a healthy
// link.
void Lane::beat(Time now) {
  const Duration staleness = node().settings().cache.max_staleness;
  // On a Cluster, the monitor sees a failover.
  const bool is_lone =
      connection_.facts().mode == "standalone" && !connection_.login().reads_replica;
  const bool needs_role = is_lone || (checks_role() && now - node().watched > 2s);
  // This one goes on another connection.
  if (!knows_access() && now - access_checked_ >= question_interval - heartbeat()) check_access();
  if (now - serving_checked_ >= std::min(question_interval, staleness * 4 / 5)) {
    check_serving();
  } else if (knows_access() && now - access_checked_ >= question_interval) {
    check_access();
  } else if (needs_role && now - role_checked_ >= question_interval) {
    ask_role();
  } else if (caches() && connection_.last_sent() < now - staleness / 2) {
    ping();
  }
}

void Lane::keep_alive(Time now) {
  const config::Settings& settings = node().settings();
  // Stale replies and queued writes go by what Redis said last, however long ago that was.
  const bool must_stay_informed =
      has_stale_readers_ || !settings.write_behind.directory.empty() ||
      std::ranges::any_of(settings.rules.all(),
                          [](const config::Rule& rule) { return rule.stale_if_error > 0s; });
  if (must_stay_informed && knows_access() && now - access_checked_ >= informed_interval)
    check_access();
  if (connection_.has_been_idle_for(
          must_stay_informed ? informed_interval : node().environment().idle_limit, now))
    connection_.is_refusing() ? check_serving() : ping();
}

void Lane::remember(std::string_view key) {
  wants_key_ = false;
  if (key.size() <= longest_recent_key) recent_key_ = key;
}

void Lane::wake() {
  is_used_ = true;
  used_ = node().used = recent_time();

  if (!std::exchange(is_quiet_, false)) return;
  if (!connection_.is_open()) {
    if (timer_.running()) timer_.start(0s);
    return;
  }
  is_waking_ = true;
  check_access();
  if (!connection_.facts().mode.empty() && !connection_.login().reads_replica) ask_role();
  check_serving();
  timer_.start(heartbeat());
}

void Lane::check_health() {
  if (!is_quiet_) return;
  if (connection_.has_been_idle_for(1s, read_clock())) {
    connection_.facts().mode == "standalone" ? ask_role() : ping();
  } else if (!connection_.is_open() && timer_.running()) {
    timer_.start(0s);
  }
}

bool Lane::recheck_access(Time then) {
  if (!connection_.is_open() || !knows_access() || access_known_ >= then) return false;
  if (read_clock() - access_checked_ >= question_interval) check_access();
  return true;
}

// A primary can be demoted with its connections left open.
bool Lane::checks_role() const {
  const bool has_failover = connection_.facts().mode == "cluster" ||
                            !node().settings().upstream.url.sentinel_name.empty();
  return has_failover && !connection_.login().reads_replica && !connection_.is_congested();
}

void Lane::ping() {
  if (checks_role()) {
    ask_role();
  } else {
    connection_.ping();
  }
}

// Without the number, Redis 6.0 refuses HELLO, and Dragonfly goes back to RESP2.
void Lane::ask_role() {
  role_checked_ = read_clock();
  ask(resp::command({"HELLO", "3"}), &Lane::on_role);
}

void Lane::on_role(std::string_view reply) {
  const std::string_view role = resp::text_of(resp::field_of(reply, "role"));
  if (is_wanted() && !role.empty()) events_.on_role(node(), is_replica_role(role));
}

// Redis answers HELLO and INFO while it would refuse a read. Before 7.0, a replica answers PING
// too. On a Cluster, a question about a key that is being read also shows if its slot has gone.
void Lane::check_serving() {
  if (connection_.confirmed() < serving_checked_ && !connection_.is_idle() &&
      !connection_.is_refusing() && !is_waking_)
    return;  // the last is still under way
  serving_checked_ = read_clock();
  const std::string key = std::exchange(recent_key_, {});
  wants_key_ = true;
  std::string question(resp::ping);
  if (connection_.facts().is_replica && node().version < 700) question = resp::command({"DBSIZE"});
  if (!key.empty() && is_unrestricted() && !connection_.login().reads_replica)
    question = resp::command({"OBJECT", "REFCOUNT", key});
  const auto done = [this, ends_waking = is_waking_](const Query::Replies& replies, Time /*sent*/) {
    if (replies.empty()) return;
    if (ends_waking) is_waking_ = false;
    if (!is_transient(replies[0])) on_serving(replies[0]);
  };
  connection_.send(std::make_unique<Query>(1, done)).append(question);
}

void Lane::on_serving(std::string_view reply) {
  connection_.resume();
  if (std::exchange(loading_, false)) drop_entries();
  if (reply.starts_with("-MOVED") && is_wanted()) events_.on_role(node(), true);
}

// Redis announces no change to a user's rights, so the lane asks.
void Lane::check_access() {
  access_checked_ = read_clock();
  if (!connection_.is_open()) return;
  knows_access() ? ask(access_command(connection_.login()), &Lane::on_access) : ask_inspector();
}

// Few users may ask for their own rights. The user of upstream.url often may ask for anyone's.
void Lane::ask_inspector() {
  Connection* inspector =
      caches() && !connection_.login().is_optional ? events_.find_inspector(node()) : nullptr;
  if (inspector == nullptr) return;
  awaits_inspector_ = awaits_inspector_ || is_waking_;
  const auto done = [this, alive = std::weak_ptr(inspected_)](const Query::Replies& replies,
                                                              Time /*sent*/) {
    if (!alive.expired())
      on_inspected(replies.empty() || resp::is_error(replies[0]) ? "" : replies[0]);
  };
  inspector->send(std::make_unique<Query>(1, done)).append(access_command(connection_.login()));
}

void Lane::on_inspected(std::string_view access) {
  if (std::exchange(awaits_inspector_, false) && !is_waking_) connection_.wake_waiting();
  if (access.empty() || access == inspected_->reply()) return;
  if (!std::exchange(*inspected_, Permissions(access)).reply().empty())
    events_.on_access_change(*this);
}

}  // namespace nearside::upstream
