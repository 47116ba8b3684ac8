#include "side_connections.hpp"

#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

// Subscriptions are answered by pushes, or by errors. So a HELLO behind them marks their end.
class UntilHello final : public upstream::Request {
 public:
  bool on_reply(std::string_view frame) override { return !resp::is_error(frame); }
  void on_failure(const upstream::Failure& /*failure*/) override {}
};

struct SidesDeadline {
  Time time = never;
};

}  // namespace

SideConnections::Side::Side(SideConnections& all, upstream::Pool::Loan loan)
    : all_(all), loan_(std::move(loan)) {
  connection().observe(this);
}

SideConnections::Side::~Side() {
  all_.forwarder_.pool().give_back(std::move(loan_), false);
}

void SideConnections::Side::subscribe_to(const std::set<Subscription>& wanted) {
  if (wanted == subscribed_) return;
  Buffer& out = connection().send(std::make_unique<UntilHello>());
  for (const Subscription& gone : subscribed_) {
    if (!wanted.contains(gone))
      out.append(resp::command({gone.is_pattern ? "PUNSUBSCRIBE" : "UNSUBSCRIBE", gone.name}));
  }
  for (const Subscription& added : wanted) {
    if (!subscribed_.contains(added))
      out.append(resp::command({added.is_pattern ? "PSUBSCRIBE" : "SUBSCRIBE", added.name}));
  }
  out.append(resp::command({"HELLO", "3"}));
  subscribed_ = wanted;
}

bool SideConnections::Side::on_push(std::string_view frame) {
  if (frame[0] != '>') return false;
  all_.on_push_(frame);
  return true;
}

void SideConnections::cover_primaries() {
  sides_.remove_if([](const Side& side) {
    return side.connection().is_closed() ||
           side.connection().node().part != upstream::Node::Part::primary;
  });
  const Session& session = client_.session();
  for (upstream::Node* node : forwarder_.topology().primaries()) {
    node->watch_slots(read_clock());
    if (find(*node) != nullptr || !node->is_available()) continue;
    auto loan = forwarder_.pool().borrow(*node, *session.identity(), session.database(),
                                         resp::Protocol::resp3, upstream::Pool::Term::lasting);
    if (loan.connection) {
      sides_.emplace_back(*this, std::move(loan));
    } else {
      node->warn_once(
          "upstream.pool.max leaves no connection for a client's notifications or tracking");
    }
  }
  for (const Side& side : sides_) side.connection().keep_alive(read_clock());
}

bool SideConnections::must_wait() {
  Time& deadline = client_.attempt().get<SidesDeadline>().time;
  deadline = std::min(deadline, client_.now() + forwarder_.settings().upstream.connect_timeout);
  const auto busy = std::ranges::find_if(sides_, [](const Side& side) {
    const upstream::Connection& connection = side.connection();
    return !connection.is_closed() && (!connection.is_open() || !connection.is_idle());
  });
  if (busy == sides_.end() || client_.now() >= deadline) return false;
  busy->connection().wait_for_progress(client_.task());
  client_.wake_at(deadline);
  return true;
}

const SideConnections::Side* SideConnections::find(const upstream::Node& node) const {
  const auto found = std::ranges::find_if(
      sides_, [&](const Side& side) { return &side.connection().node() == &node; });
  return found != sides_.end() ? &*found : nullptr;
}

}  // namespace nearside::core
