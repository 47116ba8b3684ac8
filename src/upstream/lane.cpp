#include "nearside/upstream/lane.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/random.hpp"
#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "nearside/upstream/invalidation.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr Duration first_backoff = 50ms;
constexpr Duration longest_backoff = 2s;
constexpr Duration quiet_backoff =
    4s;  // nobody is waiting, so the fleet need not come back at once

}  // namespace

Lane::Lane(Node& node, Login login, LaneEvents& events, std::function<void(Lane&)> on_stall)
    : connection_(node, std::move(login)),
      events_(events),
      on_stall_(std::move(on_stall)),
      timer_(node.loop(), [this] { on_timer(); }) {
  connection_.observe(this);
  follow_mode();
  timer_.start(0s);
}

Lane::~Lane() {
  close("the connection is no longer needed");
}

void Lane::close(const std::string& cause) {
  timer_.cancel();
  connection_.observe(nullptr);
  tracking_since_ = never;
  drop_entries();
  connection_.close(cause);
}

bool Lane::is_wanted() const {
  const Login& login = connection_.login();
  if (login.is_optional && read_clock() - needed_ > 30s) return false;
  if (login.account->is_retired() && !connection_.is_open()) return false;
  return node().part == (login.reads_replica ? Node::Part::replica : Node::Part::primary);
}

void Lane::let_pass() {
  passed_ = read_clock();
  connection_.let_pass();
}

// A script can return any error, so the server is asked.
void Lane::on_read_only() {
  if (connection_.facts().mode == "standalone" && !connection_.login().reads_replica &&
      read_clock() - role_doubted_ > 100ms) {
    role_doubted_ = read_clock();
    ask_role();
  }
}

void Lane::on_stall() {
  // A heartbeat behind a storm of invalidations is slow, but nobody's doing.
  const bool is_in_storm = connection_.oldest_request()->owner == 0 &&
                           read_clock() - connection_.last_input() < node().stall_after();
  if (on_stall_ && !is_passed() && !is_in_storm) on_stall_(*this);
}

void Lane::stop_caching(const std::string& reason) {
  uncached_reason_ = reason;
  const auto is_cached = [this](const config::Rule& rule) { return caches(rule); };
  const bool caches_some = std::ranges::any_of(node().settings().rules.all(), is_cached);
  node().warn_once(
      (caches_some ? "caching only under consistency: ttl: " : "forwarding without caching: ") +
      reason);
  drop_entries();
}

// Tracking comes back with the next read that fills.
void Lane::follow_mode() {
  const bool was_caching = caches();
  is_off_ = node().settings().rules.boldest_mode() == config::Mode::off;
  if (!is_off_ || !was_caching || !connection_.is_open()) return;
  will_track_ = false;
  drop_entries();
  // If the mode comes back at once, reads that are ahead of this may still fill.
  const auto done = [this](const Query::Replies& replies, Time /*sent*/) {
    if (replies.empty()) return;
    tracks_ = false;
    drop_entries();
  };
  connection_.send(std::make_unique<Query>(1, done)).append(stop_tracking);
}

void Lane::note_ttl_refused(std::string_view error) {
  if (!std::exchange(gives_ttls_, false)) return;
  stop_caching(fmt::format("user '{}' is refused PTTL: {}", printable(connection_.login().user()),
                           printable(error.substr(0, 200))));
}

bool Lane::is_known_to_allow(std::string_view key) const {
  return connection_.is_open() && !is_quiet_ && !is_waking_ && permissions_.may_read(key);
}

void Lane::track_next_read() {
  // Where fills are rare, the reads after this one are spared at once.
  is_filling_rare_ = std::exchange(spared_, 0) >= 8;
  if (!will_track_) set_tracking(true);
}

void Lane::spare_next_read() {
  if (++spared_ >= 8 || is_filling_rare_) spare_now();
}

void Lane::spare_now() {
  if (will_track_ && caches() && connection_.is_open()) set_tracking(false);
}

// OPTIN stops new keys being tracked, and leaves those that are.
void Lane::set_tracking(bool all_reads) {
  will_track_ = all_reads;
  const auto done = [this, all_reads](const Query::Replies& replies, Time /*sent*/) {
    if (replies.empty()) return;
    if (replies[0] == resp::ok) {
      tracks_ = all_reads;
    } else if (all_reads) {
      will_track_ = false;  // so that it is asked for again
    }
  };
  connection_.send(std::make_unique<Query>(1, done))
      .append(all_reads ? resp::command({"CLIENT", "TRACKING", "on"})
                        : resp::command({"CLIENT", "TRACKING", "on", "OPTIN"}));
}

bool Lane::note_allowed(std::uint16_t command, std::string_view key, bool has_other_keys) {
  if (sees_all_keys()) return true;
  Permissions& permissions = knows_access() ? permissions_ : *inspected_;
  const Permissions::Read read = permissions.note_read(command, key, has_other_keys);
  if (read != Permissions::Read::known) node().loop().defer(access_check_);
  return read != Permissions::Read::forbidden;
}

void Lane::doubt_access() {
  if (connection_.facts().lacks_acl) return;
  permissions_.set_doubt(true);
  check_access();
}

void Lane::confirm(Time barrier, net::Task& task) {
  if (connection_.last_sent() < barrier) ping();
  connection_.wait_for_progress(task);
}

void Lane::on_open() {
  const ServerFacts& facts = connection_.facts();
  loading_ = facts.loading;
  if (!loading_) drop_entries();
  tracking_since_ = access_checked_ = access_known_ = role_checked_ = serving_checked_ =
      read_clock();
  may_have_entries_ = accepted_ = true;
  refused_ = false;
  backoff_ = {};
  uncached_reason_.clear();
  gives_ttls_ = runs_scripts_ = true;
  if (!facts.uncached_reason.empty()) stop_caching(facts.uncached_reason);
  is_off_ = connection_.login().stops_tracking;
  tracks_ = will_track_ = !is_off_;
  follow_mode();
  const bool may_do_all = facts.lacks_acl && connection_.login().user() == "default";
  permissions_ = may_do_all ? Permissions::without_acl() : Permissions(facts.access);
  *inspected_ = {};
  if (!knows_access()) ask_inspector();
  timer_.start(heartbeat());
  node().note_lane_open(connection_.login(), facts);
  if (facts.mode == "standalone" && !connection_.login().reads_replica &&
      !connection_.login().is_optional)
    events_.on_role(node(), facts.is_replica);
  if (is_unrestricted()) node().limits().refresh_output(connection_, read_clock());
}

void Lane::on_close(const Failure& failure, const std::string& cause) {
  // Entries that outlived an earlier connection keep its time.
  if (std::exchange(tracking_since_, never) != never && !loading_)
    lost_at_ = connection_.confirmed();
  timer_.cancel();
  tracks_ = will_track_ = true;
  is_waking_ = awaits_inspector_ = false;
  if (failure.kind == Failure::Kind::refused) {
    refused_ = true;
    if (std::exchange(accepted_, false)) events_.on_access_change(*this);
    if (!connection_.login().is_optional) node().note_lane_closed("");
    return;
  }
  backoff_ = std::clamp(2 * backoff_, first_backoff, longest_backoff);
  timer_.start(is_quiet_ && accepted_ ? jittered(quiet_backoff, 0.05) : jittered(backoff_, 0.5));
  if (!connection_.login().is_optional) node().note_lane_closed(cause);
}

bool Lane::on_push(std::string_view frame) {
  return take_invalidation(
      frame, [this] { events_.on_invalidate_all(scope_); },
      [this](std::string_view key) { events_.on_invalidate(key, scope_); });
}

void Lane::on_timer() {
  const Time now = read_clock();
  if (std::exchange(is_used_, false)) used_ = node().used = now;
  is_quiet_ = now - used_ > quiet_after;
  if (!connection_.is_open()) {
    reconnect();
    return;
  }
  is_quiet_ ? keep_alive(now) : beat(now);
  timer_.start(heartbeat());
}

void Lane::reconnect() {
  if (!is_wanted()) return;
  if (node().is_available()) {
    connection_.connect();
  } else {
    timer_.start(jittered(is_quiet_ ? quiet_backoff : 4 * first_backoff, 0.5));
  }
}

void Lane::ask(const std::string& command, void (Lane::*then)(std::string_view reply)) {
  const auto done = [this, then](const Query::Replies& replies, Time /*sent*/) {
    if (!replies.empty() && !is_transient(replies[0])) (this->*then)(replies[0]);
  };
  connection_.send(std::make_unique<Query>(1, done)).append(command);
}

void Lane::on_access(std::string_view reply) {
  const std::string_view access = resp::is_error(reply) ? "" : reply;
  access_known_ = connection_.confirmed();
  permissions_.set_doubt(false);
  if (access == permissions_.reply()) return;
  permissions_ = Permissions(access);
  events_.on_access_change(*this);
}

void Lane::drop_entries() {
  if (may_have_entries_) events_.on_invalidate_all(scope_);
}

}  // namespace nearside::upstream
