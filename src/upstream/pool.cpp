#include "nearside/upstream/pool.hpp"

#include "nearside/base/random.hpp"
#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr Duration tend_interval = 1s;
constexpr Duration kept_idle = 30s;
constexpr Duration kept_without_clients = 5s;  // for an application that connects for each request

bool is_of(const Connection& connection, const Account* account, const Node& node) {
  return connection.login().account.get() == account && &connection.node() == &node;
}

bool is_usable(const Connection& connection, const Account* account, const Node& node) {
  return connection.is_open() && is_of(connection, account, node);
}

std::size_t place_of(Pool::Term term) {
  return term == Pool::Term::lasting ? 1 : 0;
}

// Takes every frame up to the last command's reply.
class Scrub final : public Request {
 public:
  std::string commands() const {
    std::string bytes;
    for (const char* name : {"DISCARD", "UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE", "UNWATCH"})
      bytes += resp::command({name});
    return bytes + resp::command({"CLIENT", "TRACKING", "off"}) + resp::command({"PING", mark_});
  }
  bool on_reply(std::string_view frame) override {
    return frame.starts_with('$') && resp::text_of(frame) == mark_;
  }
  void on_failure(const Failure& /*failure*/) override {}

 private:
  std::string mark_ = unique_token();
};

}  // namespace

Pool::Pool(Topology& topology, Identities& identities)
    : topology_(topology),
      settings_(topology.environment().settings.upstream),
      identities_(identities),
      first_fill_([this] { tend(); }),
      timer_(topology.environment().loop, [this] { tend(); }) {
  topology.set_spares(this);
  tend();
}

bool Pool::has_room(Term term) const {
  return settings_.pool.max == 0 || lent_[place_of(term)] < settings_.pool.max;
}

Pool::Loan Pool::borrow(Node& node, const Identity& identity, int database, resp::Protocol protocol,
                        Term term, Keeper keeper) {
  if (!has_room(term)) return {};
  ++lent_[place_of(term)];
  const Login login = identity.login(Role::dedicated, database, protocol);
  Loan loan{take_kept(keeper, identity, node), term};
  if (loan.connection) {
    loan.keeper = keeper;
  } else {
    loan.connection = take_idle(login, node, term);
  }

  if (!loan.connection) {
    make_room(identity);
    loan.connection = std::make_unique<Connection>(node, login);
    loan.connection->connect();
  } else if (const Login& its = loan.connection->login();
             its.database != database || its.protocol != protocol ||
             loan.connection->has_been_silent(read_clock())) {
    loan.connection->greet_again(database, protocol);
  } else {
    loan.is_as_it_was_left = loan.keeper != nullptr;
  }
  loan.connection->set_lent(true, term == Term::brief);
  if (term == Term::brief) brief_.insert(loan.connection.get());
  return loan;
}

std::unique_ptr<Connection> Pool::take_kept(Keeper keeper, const Identity& identity,
                                            const Node& node) {
  for (auto [it, end] = kept_.equal_range(keeper); it != end; ++it) {
    if (is_usable(*it->second.connection, &identity.account(), node))
      return std::move(kept_.extract(it).mapped().connection);
  }
  return nullptr;
}

std::unique_ptr<Connection> Pool::take_idle(const Login& login, const Node& node, Term term) {
  const auto fit = std::ranges::find_if(idle_, [&](const Idle& idle) {
    const Connection& connection = *idle.connection;
    return is_usable(connection, login.account.get(), node) && connection.is_idle() &&
           connection.login().database == login.database &&
           connection.login().protocol == login.protocol;
  });
  if (fit == idle_.end() || !may_take_another(login.account.get(), node, term == Term::brief))
    return nullptr;
  std::unique_ptr<Connection> connection = std::move(fit->connection);
  idle_.erase(fit);
  return connection;
}

// While Redis is full, one that could be reset is too precious to close.
void Pool::close_kept(Keeper keeper) {
  while (auto kept = kept_.extract(keeper)) {
    if (kept.mapped().connection->node().is_full(read_clock()))
      kept_.emplace(this, std::move(kept.mapped()));
  }
}

void Pool::make_room(const Identity& identity) {
  if (settings_.pool.max == 0 || idle() == 0 || lent() + idle() <= settings_.pool.max ||
      identity.account().is_refused())
    return;
  if (!idle_.empty()) {
    idle_.pop_back();
  } else {
    kept_.erase(
        std::ranges::min_element(kept_, {}, [](const auto& item) { return item.second.since; }));
  }
}

// One that is kept stays lent, so that nothing is sent on it.
void Pool::give_back(Loan loan, bool clean) {
  --lent_[place_of(loan.term)];
  Connection& connection = *loan.connection;
  brief_.erase(&connection);
  connection.observe(nullptr);
  if (!clean || !connection.is_open() || !connection.is_idle()) {
    connection.close("the client has left");
  } else if (loan.keeper != nullptr) {
    kept_.emplace(loan.keeper, Idle{std::move(loan.connection), read_clock()});
  } else {
    connection.set_lent(false);
    connection.renew_login();
    idle_.push_front({std::move(loan.connection), read_clock()});
  }
  topology_.environment().loop.wake(waiting_);
}

void Pool::give_back_used(Loan loan) {
  Connection& connection = *loan.connection;
  const bool is_kept =
      loan.keeper == nullptr && connection.is_open() && connection.is_idle() &&
      (connection.login().account->is_refused() || connection.node().is_full(read_clock()));
  give_back(std::move(loan), is_kept);
  if (!is_kept) return;
  auto scrub = std::make_unique<Scrub>();
  Scrub& queued = *scrub;
  connection.send(std::move(scrub)).append(queued.commands());
  queued.sent = read_clock();  // so that it also takes a message that comes before it has left
}

// Those that are lent for brief commands count, since they will come back.
bool Pool::may_take_another(const Account* account, const Node& node, bool is_brief) const {
  std::size_t missing = is_brief ? 1 : 2;
  for (const std::list<Idle>* list : {&idle_, &spares_}) {
    for (const Idle& idle : *list) {
      if (is_usable(*idle.connection, account, node) && --missing == 0) return true;
    }
  }
  return std::ranges::any_of(brief_, [&](const Connection* lent) {
    return lent->is_accepted() && is_of(*lent, account, node) && --missing == 0;
  });
}

// The last resort. RESET drops the keeper's state, but also the login.
bool Pool::may_reset_kept(const Connection& connection) const {
  const Login& login = connection.login();
  return login.is_brief && connection.node().is_full(read_clock()) &&
         !login.account->is_refused() &&
         !may_take_another(login.account.get(), connection.node(), true);
}

bool Pool::has_spare_for(const Connection& connection) const {
  const Account* account = connection.login().account.get();
  return may_take_another(account, connection.node(), connection.login().is_brief) ||
         (may_reset_kept(connection) && std::ranges::any_of(kept_, [&](const auto& item) {
            return is_usable(*item.second.connection, account, connection.node());
          }));
}

std::unique_ptr<Connection> Pool::take_spare_for(const Connection& connection) {
  if (!has_spare_for(connection)) return nullptr;
  const auto fits = [&](const Idle& idle) {
    return is_usable(*idle.connection, connection.login().account.get(), connection.node()) &&
           idle.connection->is_idle();
  };
  for (std::list<Idle>* list : {&idle_, &spares_}) {
    const auto found = std::ranges::find_if(*list, fits);
    if (found == list->end()) continue;
    std::unique_ptr<Connection> spare = std::move(found->connection);
    list->erase(found);
    return spare;
  }
  if (!may_reset_kept(connection)) return nullptr;
  const auto kept =
      std::ranges::find_if(kept_, [&](const auto& item) { return fits(item.second); });
  return kept != kept_.end() ? std::move(kept_.extract(kept).mapped().connection) : nullptr;
}

// For each primary.
std::size_t Pool::spares_wanted(const Identity& identity) const {
  if (identity.clients() == 0 || identity.account().is_retired()) return 0;
  return topology_.is_cluster() ? 3 : std::min<std::size_t>(identity.clients() + 2, 5);
}

bool Pool::stock(const Identity& identity, net::Task* task) {
  if (!topology_.is_ready() || identity.account().is_refused()) return false;
  bool is_opening = false;
  for (Node* node : topology_.primaries()) {
    if (!node->is_available() || node->is_failing()) continue;
    const auto is_spare = [&](const Idle& idle) {
      return is_of(*idle.connection, &identity.account(), *node);
    };
    for (auto count = static_cast<std::size_t>(std::ranges::count_if(spares_, is_spare));
         count < spares_wanted(identity); ++count)
      spares_.push_back(open(*node, identity));
    for (const Idle& idle : spares_) {
      if (!is_spare(idle) || idle.connection->is_open() || idle.connection->is_closed()) continue;
      is_opening = true;
      if (task != nullptr) idle.connection->wait_for_progress(*task);
    }
  }
  return is_opening;
}

Pool::Idle Pool::open(Node& node, const Identity& identity) const {
  auto connection = std::make_unique<Connection>(
      node, identity.login(Role::dedicated, settings_.url.database, resp::Protocol::resp2));
  connection->set_lent(false);
  connection->connect();
  return {std::move(connection), read_clock()};
}

void Pool::drop_unused(Time now) {
  std::set<const Account*> in_use;
  identities_.for_each([&](const Identity& identity) {
    if (spares_wanted(identity) > 0) in_use.insert(&identity.account());
  });
  const auto is_useless = [](const Idle& idle) {
    return idle.connection->is_closed() || idle.connection->node().part != Node::Part::primary;
  };
  idle_.remove_if(is_useless);
  spares_.remove_if(is_useless);
  std::erase_if(kept_, [&](const auto& item) {
    return is_useless(item.second) ||
           (item.first == this && !item.second.connection->node().is_full(now));
  });

  for (Idle& spare : spares_) {
    if (in_use.contains(spare.connection->login().account.get())) spare.since = now;
  }
  spares_.remove_if([&](const Idle& spare) { return now - spare.since > kept_without_clients; });

  std::size_t kept = lent();
  idle_.remove_if([&](const Idle& idle) {
    // While Redis refuses a password, or is full, no connection could be replaced.
    const Account* account = idle.connection->login().account.get();
    const bool is_needed = kept++ < settings_.pool.min ||
                           ((account->is_refused() || idle.connection->node().is_full(now)) &&
                            in_use.contains(account));
    return !is_needed && now - idle.since > kept_idle;
  });
}

void Pool::tend() {
  timer_.start(jittered(tend_interval, 0.85));
  if (!topology_.is_ready()) {
    topology_.wait(first_fill_);
    return;
  }
  const Time now = read_clock();
  drop_unused(now);
  for (const Idle& idle : idle_) idle.connection->keep_alive(now);
  for (const Idle& spare : spares_) spare.connection->keep_alive(now);
  for (const auto& identity : identities_.all()) {
    if (identity->clients() > 0 && identity->was_accepted()) stock(*identity);
  }

  const std::vector<Node*>& primaries = topology_.primaries();
  for (std::size_t count = lent() + idle(); count < settings_.pool.min; ++count) {
    Node& node = *primaries[count % primaries.size()];
    if (node.is_available()) idle_.push_back(open(node, *identities_.initial()));
  }
}

}  // namespace nearside::upstream
