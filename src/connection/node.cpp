#include "nearside/connection/node.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/random.hpp"
#include "nearside/base/text.hpp"
#include "nearside/connection/witness.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr Duration shortest_silence = 250ms;

}  // namespace

Node::Node(const Environment& environment, const config::Address& address, NodeEvents* events)
    : environment_(environment),
      events_(events),
      id_(environment.next_id()),
      resolver_(environment.loop, address),
      name_(printable(address.to_string())),
      breaker_(environment.settings.upstream.breaker),
      probe_timer_(environment.loop, [this] { probe(); }) {}

Node::~Node() = default;

void Node::attach(Connection& connection) {
  connections_.insert(&connection);
}

void Node::detach(Connection& connection) {
  connections_.erase(&connection);
}

Witness& Node::witness() {
  if (!witness_) witness_ = std::make_unique<Witness>(*this);
  return *witness_;
}

std::unique_ptr<net::TlsSession> Node::start_tls() const {
  if (!environment_.tls) return nullptr;
  const std::string& server_name = settings().upstream.tls.server_name;
  return std::make_unique<net::TlsSession>(*environment_.tls,
                                           server_name.empty() ? address().host : server_name);
}

void Node::check_silence(Time now) {
  const Time overdue = now - std::max(shortest_silence, 4 * round_trip_);
  silent_ = answered_ < overdue && std::ranges::any_of(
                                       connections_,
                                       [&](const Connection* connection) {
                                         return connection->waiting_since() < overdue;
                                       });
}

std::string_view Node::state_name() const {
  if (!is_available() || is_failing()) return "down";
  if (is_silent() || is_overdue()) return "silent";
  return has_answered() ? "up" : "unknown";
}

Failure Node::describe(Failure::Kind kind, const std::string& cause) const {
  return make_failure(kind, name_, cause);
}

Failure Node::refusal() const {
  return describe(
      Failure::Kind::not_sent,
      is_available() ? last_error_ : fmt::format("{} (circuit breaker open)", last_error_));
}

void Node::note_reply(Time now, std::optional<Duration> round_trip) {
  const bool is_first = std::exchange(answered_, now) == long_ago;
  silent_ = false;
  if (round_trip) {
    round_trip_ = round_trip_ == 0s ? *round_trip : round_trip_ + (*round_trip - round_trip_) / 8;
    least_round_trip_ = least_round_trip_ == 0s
                            ? *round_trip
                            : std::min(*round_trip, least_round_trip_ + least_round_trip_ / 16);
  }
  const bool was_available = is_available();
  breaker_.on_reply(now);
  if (is_first) breaker_.close();  // it was not sick, only not yet started
  if (was_available) return;
  if (is_available()) log::info(fmt::format("upstream {}: circuit breaker closed", name_));
  probe_timer_.start(breaker_.cooled() - now);
}

void Node::note_failure(const std::string& cause, std::size_t count, bool timed_out) {
  failed_ = read_clock();
  if (timed_out) timed_out_ = failed_;
  last_error_ = cause;
  report(cause);
  const bool was_available = is_available();
  breaker_.on_failure(failed_, count);
  if (was_available && !is_available())
    log::warning(fmt::format("upstream {}: circuit breaker open", name_));
  if (!is_available() && !probe_timer_.running()) {
    // Probes thin out as an outage goes on, but recovery is always seen within half a second.
    const Duration pause = std::clamp<Duration>((failed_ - breaker_.opened()) / 20, 20ms, 500ms);
    probe_timer_.start(std::max(jittered(pause, 0.5), breaker_.cooled() - failed_));
  }
  if (events_ != nullptr) events_->on_trouble(*this);
}

void Node::note_forgotten(Duration silence) {
  // A trial of IdleProbe is meant to be longer than the limit.
  if (silence < environment_.idle_limit + 2s)
    environment_.idle_limit =
        std::clamp<Duration>(silence / 4, 500ms, Environment::least_idle_limit);
  for (Connection* connection : connections_) {
    if (!connection->is_lent()) connection->prove();
  }
}

void Node::note_read_only(bool is_certain) {
  for (const Connection* connection : connections_) connection->note_read_only();
  if (events_ != nullptr && (is_certain || says_replica_)) events_->on_read_only(*this);
}

void Node::note_lane_open(const Login& login, const ServerFacts& facts) {
  if (std::exchange(last_report_, "up") != "up") log::info("connected to upstream " + name_);
  if (events_ != nullptr) events_->on_lane_open(*this, login, facts);
}

void Node::note_lane_closed(const std::string& cause) {
  if (!cause.empty()) report(cause);
  if (events_ != nullptr) events_->on_trouble(*this);
}

void Node::warn_once(const std::string& message) {
  constexpr std::size_t most_warnings = 1024;
  if (warnings_.size() == most_warnings || !warnings_.insert(message).second) return;
  log::warning(fmt::format("upstream {}: {}", name_, message));
}

bool Node::is_in_use() const {
  return connections_.size() > (prober_ ? 1U : 0U);
}

bool Node::has_open_connection() const {
  return std::ranges::any_of(connections_, &Connection::is_open);
}

void Node::close_connections(const std::string& cause) {
  // Closing one may create another, but never destroys one.
  for (Connection* connection : std::vector(connections_.begin(), connections_.end())) {
    if (connection != prober_.get()) connection->close(cause);
  }
}

void Node::renew_logins() {
  for (Connection* connection : connections_) {
    if (!connection->is_lent()) connection->renew_login();
  }
}

// Any reply will do, even NOAUTH. Its connection reports back, which starts the next probe.
void Node::probe() {
  if (is_available()) {
    prober_.reset();
    return;
  }
  if (!prober_) prober_ = std::make_unique<Connection>(*this, Login());
  if (prober_->is_idle()) prober_->ping();
  probe_timer_.start(jittered(500ms, 0.5));
}

// Only changes are logged, however many connections report the same thing.
void Node::report(const std::string& cause) {
  if (std::exchange(last_report_, cause) != cause)
    log::warning(fmt::format("upstream {}: {}", name_, cause));
}

}  // namespace nearside::upstream
