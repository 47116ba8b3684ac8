#include "nearside/upstream/identities.hpp"

#include "nearside/base/random.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr Duration sweep_interval = 10s;
// Long enough for an application that connects anew for each request to keep its entries.
constexpr Duration kept_unused = 5min;

}  // namespace

Identities::Identities(Topology& topology, LaneEvents& events)
    : topology_(topology),
      events_(events),
      opener_([this] { open_first_lanes(); }),
      timer_(topology.environment().loop, [this] { on_tick(); }) {
  const config::UpstreamUrl& url = topology.environment().settings.upstream.url;
  initial_ = add(url.credentials, url.credentials.has_value());
  open_first_lanes();
  timer_.start(1s);
}

void Identities::on_tick() {
  timer_.start(jittered(1s, 0.85));
  const Time now = read_clock();
  for (const Known& known : known_) known.identity->keep_alive(now);
  for (auto& [node, checker] : checkers_) checker.keep_alive(now);
  if (now - swept_ < sweep_interval) return;

  swept_ = now;
  sweep(kept_unused);
  for (const Known& known : known_) known.identity->drop_unwanted_connections();
  std::erase_if(checkers_, [](const auto& item) {
    return item.first->part != Node::Part::primary && item.second.is_idle();
  });
}

// They find out what is behind the URL, and watch for Redis getting a password.
void Identities::open_first_lanes() {
  const int database = topology_.environment().settings.upstream.url.database;
  for (Node* node : topology_.primaries()) initial_->lane(*node, database);
  if (!topology_.is_ready()) topology_.wait(opener_);
}

Connection& Identities::checker(Node& node) {
  return checkers_.try_emplace(&node, node, Login()).first->second;
}

Identity* Identities::find(const config::Credentials& credentials) const {
  const auto found = by_user_.find(credentials.user.value_or("default"));
  return found != by_user_.end() ? found->second.lock().get() : nullptr;
}

bool Identities::has_room_for(const config::Credentials& credentials) {
  if (find(credentials) != nullptr) return true;
  if (known_.size() >= limit) sweep(kept_unused);
  if (known_.size() >= limit) sweep(0s);
  return known_.size() < limit;
}

std::shared_ptr<Identity> Identities::accept(const config::Credentials& credentials,
                                             bool is_accepted_by_all) {
  std::string name = credentials.user.value_or("default");
  if (!is_accepted_by_all) name += ' ' + credentials.password;  // no user's name has a space
  std::weak_ptr<Identity>& latest = by_user_[name];
  std::shared_ptr<Identity> identity = latest.lock();
  if (!identity || !identity->account().join(credentials))
    latest = identity = add(credentials, false);
  return identity;
}

void Identities::renew_if_anonymous(Time changed_by) {
  if (!initial_->is_anonymous() || initial_->is_unused()) return;
  const std::shared_ptr<Identity> before = std::exchange(initial_, add(std::nullopt, false));
  initial_->share_local_values(*before);
  before->note_replaced(changed_by);
  topology_.environment().loop.defer(opener_);
}

std::optional<Login> Identities::find_unrestricted() const {
  for (const Known& known : known_) {
    if (!known.identity->is_anonymous() && known.identity->sees_all_keys())
      return known.identity->login(Role::dedicated, 0, resp::Protocol::resp3);
  }
  return std::nullopt;
}

std::vector<std::shared_ptr<Identity>> Identities::all() const {
  std::vector<std::shared_ptr<Identity>> identities;
  for (const Known& known : known_) identities.push_back(known.identity);
  return identities;
}

bool Identities::has_logins() const {
  return std::ranges::any_of(known_, [](const Known& known) {
    return !known.identity->is_anonymous() || known.identity->is_locked_out();
  });
}

bool Identities::has_uncached_lanes() const {
  return std::ranges::any_of(known_, [](const Known& known) {
    return !std::ranges::all_of(known.identity->lanes(),
                                [](const Lane* lane) { return lane->caches(); });
  });
}

Duration Identities::staleness(Time now) const {
  Time oldest = now;
  for (const Known& known : known_) {
    for (const Lane* lane : known.identity->lanes()) {
      const Time confirmed = lane->known_until(now);
      if (lane->is_quiet() && lane->connection().is_open() && lane->connection().is_idle())
        continue;
      if (lane->is_wanted() && lane->caches() && !lane->was_refused() && confirmed != long_ago)
        oldest = std::min(oldest, confirmed);
    }
  }
  return now - oldest;
}

void Identities::forget_replies() {
  for (const Known& known : known_) known.identity->forget_replies();
}

void Identities::close(const std::string& cause) {
  for (const Known& known : known_) known.identity->close(cause);
  for (auto& [node, checker] : checkers_) checker.close(cause);
}

std::shared_ptr<Identity> Identities::add(const std::optional<config::Credentials>& credentials,
                                          bool configured) {
  auto identity =
      std::make_shared<Identity>(topology_.environment(), events_, Login{credentials, configured});
  known_.push_back({identity, read_clock()});
  return identity;
}

void Identities::sweep(Duration unused_for) {
  const Time now = read_clock();
  known_.remove_if([&](Known& known) {
    const Identity& identity = *known.identity;
    if (known.identity.use_count() > 1) {
      known.last_used = now;
      return false;
    }
    const bool may_be_asked_for =
        !identity.is_anonymous() && identity.may_have_entries() && !identity.account().is_retired();
    return !may_be_asked_for || now - known.last_used >= unused_for;
  });
  std::erase_if(by_user_, [](const auto& item) { return item.second.expired(); });
}

}  // namespace nearside::upstream
