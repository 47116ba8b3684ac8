#include "nearside/upstream/pool.hpp"

#include <algorithm>

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr Duration tend_interval = 2s;
constexpr Duration kept_idle = 30s;

Pool::Loan open(Node& node, const Identity& identity, int database, resp::Protocol protocol) {
  auto connection =
      std::make_unique<Connection>(node, identity.login(Role::dedicated, database, protocol));
  connection->connect();
  return {std::move(connection), {identity.id(), database, protocol}};
}

}  // namespace

Pool::Pool(Topology& topology, Identities& identities)
    : topology_(topology),
      identities_(identities),
      first_fill_([this] { tend(); }),
      timer_(topology.environment().loop, [this] { tend(); }) {
  tend();
}

Pool::Loan Pool::borrow(Node& node, const Identity& identity, int database,
                        resp::Protocol protocol) {
  const std::size_t max = node.settings().upstream.pool.max;
  if (lent_ >= max) return {};
  ++lent_;
  const Purpose purpose{identity.id(), database, protocol};
  const auto fit = std::ranges::find_if(idle_, [&](const Idle& idle) {
    const Connection& connection = *idle.loan.connection;
    return idle.loan.purpose == purpose && &connection.node() == &node && connection.is_open();
  });
  if (fit != idle_.end()) {
    Loan loan = std::move(fit->loan);
    idle_.erase(fit);
    return loan;
  }
  if (lent_ + idle_.size() > max) idle_.pop_back();
  return open(node, identity, database, protocol);
}

void Pool::give_back(Loan loan, bool clean) {
  --lent_;
  loan.connection->observe(nullptr);
  if (clean && loan.connection->is_open() && loan.connection->is_idle()) {
    idle_.push_front({std::move(loan), read_clock()});
  } else {
    loan.connection->close("the client has left");
  }
  topology_.environment().loop.wake(waiting_);
}

void Pool::tend() {
  timer_.start(tend_interval);
  if (!topology_.is_ready()) {
    topology_.wait(first_fill_);
    return;
  }
  const config::UpstreamSettings& settings = topology_.environment().settings.upstream;
  const Time now = read_clock();
  idle_.remove_if([](const Idle& idle) {
    return idle.loan.connection->is_closed() ||
           idle.loan.connection->node().part != Node::Part::primary;
  });
  while (!idle_.empty() && lent_ + idle_.size() > settings.pool.min &&
         now - idle_.back().since > kept_idle) {
    idle_.pop_back();
  }
  const std::vector<Node*>& primaries = topology_.primaries();
  for (std::size_t count = lent_ + idle_.size(); count < settings.pool.min; ++count) {
    Node& node = *primaries[count % primaries.size()];
    if (!node.is_available()) continue;
    idle_.push_back(
        {open(node, *identities_.initial(), settings.url.database, resp::Protocol::resp2), now});
  }
}

}  // namespace nearside::upstream
