#include "nearside/upstream/pool.hpp"

#include <algorithm>

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr Duration tend_interval = 2s;
constexpr Duration kept_idle = 30s;

}  // namespace

Pool::Pool(Node& node, Identities& identities)
    : node_(node), identities_(identities), timer_(node.loop(), [this] { tend(); }) {
  tend();
}

Pool::Loan Pool::borrow(const Identity& identity, int database, resp::Protocol protocol) {
  const std::size_t max = node_.settings().upstream.pool.max;
  if (lent_ >= max) return {};
  ++lent_;
  const Purpose purpose{identity.id(), database, protocol};
  const auto fit = std::ranges::find_if(idle_, [&](const Idle& idle) {
    return idle.loan.purpose == purpose && idle.loan.connection->is_open();
  });
  if (fit != idle_.end()) {
    Loan loan = std::move(fit->loan);
    idle_.erase(fit);
    return loan;
  }
  if (lent_ + idle_.size() > max) idle_.pop_back();
  return open(identity, database, protocol);
}

void Pool::give_back(Loan loan, bool clean) {
  --lent_;
  loan.connection->observe(nullptr);
  if (clean && loan.connection->is_open() && loan.connection->is_idle()) {
    idle_.push_front({std::move(loan), read_clock()});
  } else {
    loan.connection->close("the client has left");
  }
  node_.loop().wake(waiting_);
}

Pool::Loan Pool::open(const Identity& identity, int database, resp::Protocol protocol) {
  auto connection =
      std::make_unique<Connection>(node_, identity.login(Role::dedicated, database, protocol));
  connection->connect();
  return {std::move(connection), {identity.id(), database, protocol}};
}

void Pool::tend() {
  const config::UpstreamSettings& settings = node_.settings().upstream;
  const Time now = read_clock();
  idle_.remove_if([](const Idle& idle) { return idle.loan.connection->is_closed(); });
  while (!idle_.empty() && lent_ + idle_.size() > settings.pool.min &&
         now - idle_.back().since > kept_idle) {
    idle_.pop_back();
  }
  while (lent_ + idle_.size() < settings.pool.min) {
    idle_.push_back(
        {open(*identities_.initial(), settings.url.database, resp::Protocol::resp2), now});
  }
  timer_.start(tend_interval);
}

}  // namespace nearside::upstream
