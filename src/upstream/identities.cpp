#include "nearside/upstream/identities.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr Duration sweep_interval = 10s;
// Long enough for an application that connects anew for each request to keep its entries.
constexpr Duration kept_unused = 5min;

}  // namespace

Identities::Identities(Node& node, LaneEvents& events)
    : node_(node), events_(events), sweeper_(node.loop(), [this] {
        sweep(kept_unused);
        sweeper_.start(sweep_interval);
      }) {
  const config::UpstreamUrl& url = node.settings().upstream.url;
  initial_ = add(url.credentials, url.credentials.has_value());
  initial_->lane(url.database);
  sweeper_.start(sweep_interval);
}

std::shared_ptr<Identity> Identities::find(const config::Credentials& credentials) {
  const auto found = by_credentials_.find(credentials);
  if (found != by_credentials_.end()) return found->second.lock();
  if (known_.size() >= limit) sweep(kept_unused);
  if (known_.size() >= limit) sweep(0s);
  if (known_.size() >= limit) return nullptr;
  auto identity = add(credentials, false);
  by_credentials_.emplace(credentials, identity);
  return identity;
}

void Identities::renew_if_anonymous() {
  const bool unused = initial_->lanes().empty() && initial_->control().is_closed();
  if (initial_->is_anonymous() && !unused) initial_ = add(std::nullopt, false);
}

void Identities::doubt_access() {
  for (const Known& known : known_) known.identity->doubt_access();
}

void Identities::close(const std::string& cause) {
  for (const Known& known : known_) known.identity->close(cause);
}

std::shared_ptr<Identity> Identities::add(const std::optional<config::Credentials>& credentials,
                                          bool configured) {
  auto identity = std::make_shared<Identity>(node_, events_, credentials, configured);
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
    const bool may_be_asked_for = !identity.is_anonymous() && !identity.lanes().empty();
    return !may_be_asked_for || now - known.last_used >= unused_for;
  });
  std::erase_if(by_credentials_, [](const auto& item) { return item.second.expired(); });
}

}  // namespace nearside::upstream
