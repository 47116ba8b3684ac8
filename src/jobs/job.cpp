#include "nearside/jobs/job.hpp"

#include <algorithm>
#include <numeric>

#include "nearside/forward/dedicated_connection.hpp"
#include "nearside/jobs/follow_ups.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

using namespace std::chrono_literals;
using upstream::Failure;
using upstream::Redirect;
namespace flag = command::flag;

// Requests share it, since they may outlive the coroutine that sent them.
struct Job::Round {
  struct Outcome {
    std::string reply;
    std::optional<Failure> failure;
    int failures = 0;
    std::shared_ptr<upstream::Node> node;
    std::shared_ptr<upstream::Node> asked;
    AskAge ask_age;
  };

  std::vector<Outcome> outcomes;
  std::size_t missing = 0;
  net::WaitList waiting;
};

class Job::Sent final : public upstream::Request {
 public:
  Sent(Effects effects, std::shared_ptr<Round> round, std::size_t index, cache::Scope source,
       std::weak_ptr<KeyWatch> watch)
      : effects_(std::move(effects)),
        round_(std::move(round)),
        index_(index),
        source_(source),
        watch_(std::move(watch)) {
    may_pause = true;
    ++round_->missing;
  }

  bool on_reply(std::string_view frame) override {
    outcome().ask_age.note_reply();
    if (outcome().asked) {
      outcome().asked.reset();  // this is ASKING's reply
      return false;
    }
    if (perishes_with != nullptr) perishes_with->note_perishable_answered();
    effects_.on_reply(frame, *outcome().node, source_);
    if (const auto watch = watch_.lock()) watch->arm(source_);
    finish(frame);
    return true;
  }

  void on_failure(const Failure& failure) override {
    outcome().asked.reset();
    outcome().failure = failure;
    finish(failure.reply);
  }

  upstream::Connection* perishes_with = nullptr;

 private:
  Round::Outcome& outcome() { return round_->outcomes[index_]; }

  void finish(std::string_view reply) {
    outcome().reply = reply;
    if (--round_->missing == 0) outcome().node->loop().wake(round_->waiting);
  }

  Effects effects_;
  std::shared_ptr<Round> round_;
  std::size_t index_;
  cache::Scope source_;
  std::weak_ptr<KeyWatch> watch_;
};

void throw_if_error(std::string_view reply) {
  if (resp::is_error(reply)) throw JobError(std::string(resp::text_of(reply)));
}

bool is_outage(std::string_view error) {
  return error.starts_with("ERR nearside: upstream") || error.starts_with("ERR nearside: Redis") ||
         is_unavailable('-' + std::string(error.substr(0, 16)));
}

Job::Job(const JobTools& tools, std::shared_ptr<upstream::Identity> identity, int database)
    : tools_(tools), identity_(std::move(identity)), database_(database), sleeper_(tools_.loop) {}

Job::~Job() {
  return_loans();
}

net::Async<> Job::await_topology() {
  const Time deadline = read_clock() + tools_.settings.upstream.timeout;
  while (!tools_.topology.is_ready()) {
    if (read_clock() >= deadline) throw JobError("ERR nearside: Redis cannot be reached");
    tools_.topology.wait(sleeper_.task());
    co_await sleeper_.sleep(deadline);
  }
}

net::Async<> Job::await_any_key() {
  return tools_.gate.before_job(*this, nullptr);
}

net::Async<> Job::await_turn() {
  co_await await_topology();
  if (!tools_.forwarder.rate_limit().is_on()) co_return;
  const auto turn =
      tools_.forwarder.rate_limit().take_turn(read_clock(), tools_.settings.upstream.timeout);
  if (!turn) throw JobError("ERR nearside: limits.upstream_rate is exceeded");
  while (read_clock() < *turn) co_await sleeper_.sleep(*turn);
}

net::Async<Job::Replies> Job::try_all(const Commands& commands) {
  const auto round = std::make_shared<Round>();
  round->outcomes.resize(commands.size());
  std::vector<std::size_t> pending(commands.size());
  std::iota(pending.begin(), pending.end(), 0);
  if (!pending.empty()) {
    co_await tools_.gate.before_job(*this, &commands);
    co_await await_turn();
  }

  const auto lane_of = [&](std::size_t index) -> upstream::Connection& {
    return identity_->lane(node_for(commands[index]), database_).connection();
  };
  const Time deadline = read_clock() + tools_.settings.upstream.timeout;
  for (int attempt = 1; !pending.empty() && may_try(attempt, deadline, tools_.settings);
       ++attempt) {
    if (attempt > 1) co_await sleeper_.sleep(read_clock() + pause_before(attempt - 1));
    for (const std::size_t index : pending) {
      if (lane_of(index).is_congested()) {
        lane_of(index).wait_for_progress(sleeper_.task());
        co_await sleeper_.sleep(deadline);
      }
      // A write that is lost with a forgotten lane could not be sent again.
      while ((commands[index].flags & flag::reads) == 0 && read_clock() < deadline &&
             lane_of(index).prove()) {
        lane_of(index).wait_for_progress(sleeper_.task());
        co_await sleeper_.sleep(deadline);
      }
      send(commands[index], round, index);
    }
    while (round->missing > 0) {
      round->waiting.add(sleeper_.task());
      co_await sleeper_.sleep();
    }
    return_loans();
    std::erase_if(pending, [&](std::size_t index) {
      return (round->outcomes[index].failure && read_clock() >= deadline) ||
             !may_repeat(commands[index], *round, index);
    });
  }

  Replies replies;
  replies.reserve(commands.size());
  for (Round::Outcome& outcome : round->outcomes) replies.push_back(std::move(outcome.reply));
  co_return replies;
}

net::Async<Job::Replies> Job::run_all(const Commands& commands) {
  Replies replies = co_await try_all(commands);
  for (const std::string& reply : replies) throw_if_error(reply);
  co_return replies;
}

net::Async<std::string> Job::run(const Command& command) {
  const Commands one(1, command);
  Replies replies = co_await run_all(one);
  co_return std::move(replies[0]);
}

upstream::Lane& Job::lane_for(std::string_view key) const {
  return identity_->lane(tools_.topology.primary(tools_.topology.slot_for(key)), database_);
}

bool Job::has_cached(std::string_view key) const {
  Lookup lookup(coherence(), tools_.topology, read_clock(), read_clock());
  upstream::Lane& lane = lane_for(key);
  return lookup.find(lane, tools_.topology.slot_for(key), {lane.scope(), id_of_get(), key, {}}) !=
         nullptr;
}

void Job::fill(std::string_view key) const {
  if (!tools_.topology.is_ready() || has_cached(key)) return;
  if (!tools_.reads.is_fetching(lane_for(key), resp::command({"GET", key}))) start_fill(key);
}

void Job::start_fill(std::string_view key) const {
  upstream::Lane& lane = lane_for(key);
  if (lane.caches(tools_.settings.rules.match(key)) && lane.node().is_available())
    tools_.reads.fill_in_background(lane, tools_.topology.slot_for(key),
                                    resp::command({"GET", key}));
}

upstream::Node& Job::node_for(const Command& command) const {
  const upstream::Topology& topology = tools_.topology;
  return command.node ? *command.node : topology.primary(topology.slot_for(command.key));
}

void Job::send(const Command& command, const std::shared_ptr<Round>& round, std::size_t index) {
  Round::Outcome& outcome = round->outcomes[index];
  if (outcome.asked && outcome.ask_age.must_ask_again()) outcome.asked.reset();
  outcome.node = outcome.asked ? outcome.asked : node_for(command).shared_from_this();
  outcome.failure.reset();
  upstream::Node& node = *outcome.node;
  upstream::Lane& lane = identity_->lane(node, database_);
  lane.note_use();
  upstream::Connection* connection = &lane.connection();
  if (!node.is_available()) {
    outcome.failure = node.refusal();
  } else if (command.request.size() > upstream::largest_on_lane || connection->is_congested() ||
             (!connection->is_open() && connection->last_failure().is_full &&
              node.is_full(read_clock()))) {
    connection = borrow(node);
    if (connection == nullptr) outcome.failure = pool_exhausted(node);
  } else if (command.watch && lane.caches()) {
    lane.track_next_read();
  } else {
    lane.spare_now();
  }
  if (outcome.failure) {
    outcome.reply = outcome.failure->reply;
    return;
  }

  std::vector<std::string_view> args;
  command::Keys keys;
  if ((command.flags & flag::writes) != 0) {
    args = resp::split_request(command.request);
    keys = command::classify(args, command.request).keys;
  }
  auto sent = std::make_unique<Sent>(
      Effects(tools_.forwarder.changes(), *identity_, command.flags, keys, command.request), round,
      index, connection == &lane.connection() ? lane.scope() : cache::no_lane, command.watch);
  if (is_perishable_) (sent->perishes_with = connection)->note_perishable_sent();
  Buffer& out = connection->send(std::move(sent));
  if (outcome.asked) out.append(resp::asking);
  out.append(command.request);
  if (command.fills && connection == &lane.connection()) start_fill(command.key);
}

// If so, the reply is left as what to report should time run out.
bool Job::may_repeat(const Command& command, Round& round, std::size_t index) {
  Round::Outcome& outcome = round.outcomes[index];
  upstream::Node& from = *outcome.node;
  if (const std::optional<Failure>& failure = outcome.failure) {
    const bool is_harmless =
        failure->kind == Failure::Kind::not_sent ||
        (failure->kind == Failure::Kind::unknown && (command.flags & flag::reads) != 0);
    return is_harmless && ++outcome.failures <= 2 &&
           (failure->was_open || failure->is_full || &node_for(command) != &from);
  }

  const auto redirect =
      tools_.topology.is_cluster() ? upstream::parse_redirect(outcome.reply) : std::nullopt;
  if (!redirect || command.node) return false;
  if (redirect->kind != Redirect::Kind::try_again) {
    upstream::Node* to = tools_.topology.follow(*redirect, from);
    if (to == nullptr) return false;
    if (redirect->kind == Redirect::Kind::ask) outcome.asked = to->shared_from_this();
  }
  tools_.forwarder.count_redirect();
  outcome.reply = from.describe(Failure::Kind::not_sent, std::string(still_moving)).reply;
  return true;
}

// A second loan could wait for ever for the first, if Redis takes no more connections.
upstream::Connection* Job::borrow(upstream::Node& node) {
  for (const upstream::Pool::Loan& loan : loans_) {
    if (&loan.connection->node() == &node) return loan.connection.get();
  }
  auto loan = tools_.forwarder.pool().borrow(node, *identity_, database_, resp::Protocol::resp3);
  return loan.connection ? loans_.emplace_back(std::move(loan)).connection.get() : nullptr;
}

void Job::return_loans() {
  for (upstream::Pool::Loan& loan : std::exchange(loans_, {}))
    tools_.forwarder.pool().give_back(std::move(loan), true);
}

net::Async<> Job::await_memory(memory::Claim& claim, std::size_t bytes) {
  using Answer = memory::Claim::Answer;
  memory::Budget& budget = tools_.forwarder.budget();
  if (bytes < memory::large) co_return;
  while (bytes <= budget.shares().largest_whole()) {
    const Answer answer = claim.ask(budget, budget.claim_for_whole(bytes), sleeper_.task());
    if (answer == Answer::granted) co_return;
    if (answer == Answer::refused) break;
    co_await sleeper_.sleep();
  }
  throw JobError(budget.reply_too_large());
}

}  // namespace nearside::core
