#include "nearside/upstream/lane.hpp"

#include <algorithm>
#include <random>

#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr Duration first_backoff = 50ms;
constexpr Duration longest_backoff = 2s;
constexpr Duration access_check_interval = 1s;

// Sidecars that lost Redis together should not all come back in the same instant.
Duration jittered(Duration delay) {
  thread_local std::minstd_rand random{std::random_device{}()};
  return Duration(std::uniform_int_distribution(delay.count() / 2, delay.count())(random));
}

}  // namespace

// Redis announces no change to a user's rights, so the lane asks.
class Lane::AccessCheck final : public Request {
 public:
  explicit AccessCheck(Lane& lane) : lane_(lane) {}

  bool on_reply(std::string_view frame) override {
    if (is_transient(frame)) return true;
    const std::string_view access = resp::is_error(frame) ? "" : frame;
    const bool changed = access != lane_.access_;
    lane_.note_access(access);
    if (changed) lane_.events_.on_access_change(lane_);
    return true;
  }
  void on_failure(const Failure& /*failure*/) override {}

 private:
  Lane& lane_;
};

Lane::Lane(Node& node, Login login, cache::Scope scope, LaneEvents& events)
    : connection_(node, std::move(login)),
      scope_(scope),
      events_(events),
      timer_(node.loop(), [this] { on_timer(); }) {
  connection_.observe(this);
  connection_.connect();
}

Lane::~Lane() {
  close("the connection is no longer needed");
}

void Lane::close(const std::string& cause) {
  timer_.cancel();
  connection_.observe(nullptr);
  if (std::exchange(was_open_, false)) events_.on_invalidate_all(scope_);
  connection_.close(cause);
}

void Lane::stop_caching(const std::string& reason) {
  uncached_reason_ = reason;
  connection_.node().report_uncached(reason);
  events_.on_invalidate_all(scope_);
}

bool Lane::sees_all_keys() const {
  return unrestricted_ && resp::text_of(resp::field_of(access_, "keys")) == "~*";
}

void Lane::doubt_access() {
  unrestricted_ = false;
  check_access();
}

void Lane::check_access() {
  access_checked_ = read_clock();
  if (!connection_.is_open() || access_.empty()) return;
  connection_.send(std::make_unique<AccessCheck>(*this))
      .append(access_command(connection_.login()));
}

void Lane::confirm(Time barrier, net::Task& task) {
  if (connection_.last_sent() < barrier) ping();
  connection_.wait_for_progress(task);
}

void Lane::on_open() {
  was_open_ = true;
  backoff_ = {};
  uncached_reason_.clear();
  connection_.node().report_up();
  const ServerFacts& facts = connection_.facts();
  if (!facts.uncached_reason.empty()) stop_caching(facts.uncached_reason);
  note_access(facts.access);
  access_checked_ = read_clock();
  timer_.start(heartbeat());
}

void Lane::on_close(const Failure& failure, const std::string& cause) {
  // Redis forgot what it tracked for this connection.
  if (std::exchange(was_open_, false)) events_.on_invalidate_all(scope_);
  timer_.cancel();
  if (failure.kind == Failure::Kind::refused) {
    // `backoff_` is not zero if the lane was trying to get back in.
    if (std::exchange(backoff_, {}) != Duration::zero()) events_.on_access_change(*this);
    return;
  }
  connection_.node().report_down(cause);
  backoff_ = std::clamp(2 * backoff_, first_backoff, longest_backoff);
  timer_.start(jittered(backoff_));
}

bool Lane::on_push(std::string_view frame) {
  if (frame[0] != '>') return false;
  resp::Reader reader(frame);
  reader.next();
  if (reader.next().text != "invalidate") return true;
  const resp::Token keys = reader.next();
  if (keys.type == '_') events_.on_invalidate_all(scope_);
  for (std::size_t i = 0; i < keys.children; ++i) events_.on_invalidate(scope_, reader.next().text);
  return true;
}

void Lane::on_timer() {
  if (!connection_.is_open()) {
    connection_.connect();
    return;
  }
  const Time now = read_clock();
  if (!access_.empty() && now - access_checked_ >= access_check_interval) {
    check_access();
  } else if (caches() && connection_.is_idle() &&
             now - connection_.confirmed() >= heartbeat() / 2) {
    ping();
  }
  timer_.start(heartbeat());
}

void Lane::ping() {
  connection_.send(std::make_unique<Unheeded>()).append(resp::ping);
}

void Lane::note_access(std::string_view access) {
  access_ = access;
  unrestricted_ = resp::text_of(resp::field_of(access, "commands")) == "+@all" &&
                  resp::elements_of(resp::field_of(access, "selectors")).empty();
}

// Often enough that a hit does not have to wait for a PING on a healthy link.
Duration Lane::heartbeat() const {
  const Duration max_staleness = connection_.node().settings().cache.max_staleness;
  return std::clamp<Duration>(max_staleness / 4, 10ms, access_check_interval);
}

}  // namespace nearside::upstream
