#include "write_behind.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::durable {
namespace {

using command::Call;
using command::Kind;
using core::Client;
using core::Step;
namespace flag = command::flag;

// Whether it may read or change keys that it does not name, or must follow all earlier writes.
bool reaches_any_key(const Call& call) {
  return call.has(flag::opaque | flag::any_key) || call.kind == Kind::multi ||
         call.kind == Kind::wait;
}

// What a command that is held back waits for.
struct Hold {
  std::int64_t newest = 0;  // of the queued writes
  Time since = never;
};

}  // namespace

WriteBehind::WriteBehind(core::Proxy& proxy, const store::Allowances& allowances,
                         invalidation::Pruner& pruner, rules::TtlPolicy& ttls, Counter& queued,
                         Counter& flushed, Counter& refused)
    : proxy_(proxy),
      allowances_(allowances),
      ttls_(ttls),
      queued_(queued),
      queue_(allowances,
             [&coherence = proxy.coherence()](std::string_view key, bool is_queued) {
               is_queued ? coherence.hold(key) : coherence.release(key);
             }),
      journal_(proxy.loop(), proxy.settings(), allowances,
               proxy.identities().initial()->given_user(), queue_),
      reads_(proxy, allowances, queue_, journal_),
      refused_(proxy.loop(), proxy.settings(), allowances),
      flusher_(proxy, pruner, queue_, journal_, refused_, {flushed, refused}) {}

// CACHE.SET can ask for any key's write to be deferred, whatever its rule says.
core::Interests WriteBehind::interest_in(const config::Rule& /*rule*/) const {
  using namespace core::interest;
  return reads | writes | deletes | other | jobs;
}

Step WriteBehind::run(Client& client, const Call& call, core::Next next) {
  if (call.has(flag::writes)) {
    if (const auto step = try_queue(client, call)) return *step;
  }
  if (queue_.empty()) return forward(client, call, next);
  if (runs_as_flusher(client)) {
    if (const auto step = reads_.try_answer(client, call)) return *step;
  }
  if (const auto step = hold_back(client, call)) return *step;
  return forward(client, call, next);
}

bool WriteBehind::may_replace(const Call& call) const {
  static constexpr std::array<std::string_view, 7> replacing{"set", "setex",  "psetex",   "mset",
                                                             "del", "unlink", "cache.set"};
  return !refused_.all().empty() && std::ranges::count(replacing, call.spec->name) > 0;
}

Step WriteBehind::forward(Client& client, const Call& call, core::Next next) {
  if (!may_replace(call)) return next(call);
  std::vector<std::string> keys;
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    if (refused_.contains({client.session().database(), std::string(call.keys[i])}))
      keys.emplace_back(call.keys[i]);
  }
  return keys.empty() ? next(call) : next.then(call, *this, std::move(keys));
}

bool WriteBehind::is_needed_for(const core::Outcome& outcome) const {
  return outcome.reply == resp::ok || outcome.reply.starts_with(':');
}

net::Async<> WriteBehind::follow_up(core::Job& job, std::span<core::Outcome> outcomes) {
  for (const core::Outcome& outcome : outcomes) {
    for (const std::string& key : outcome.keys) refused_.remove_soon({job.database(), key});
  }
  co_return;
}

net::Async<> WriteBehind::retry(core::Job& job, Name name) {
  QueuedWrite write = co_await refused_.read(job.sleeper(), name);
  if (!refused_.contains(name)) co_return;  // it has been replaced meanwhile
  write.number = journal_.take_number();
  const std::vector<WriteQueue::Write> writes{std::make_shared<QueuedWrite>(std::move(write))};
  const auto logged = std::make_shared<net::Promise<std::string>>();
  journal_.add(writes, [this, writes, logged](const std::string& error) {
    if (error.empty()) enqueue(writes);
    logged->give(proxy_.loop(), error);
  });
  co_await logged->await(job.sleeper());
  if (!logged->value->empty()) throw std::runtime_error(*logged->value);
  flusher_.hurry();
}

net::Async<> WriteBehind::drop(core::Job& job, Name name) {
  return refused_.remove(job.sleeper(), std::move(name));
}

// The log holds no password, so only the URL's login can be used to replay it.
bool WriteBehind::runs_as_flusher(const Client& client) const {
  const upstream::Identity& own = *client.session().identity();
  const upstream::Identity& initial = *proxy_.identities().initial();
  return (&own == &initial || (own.is_anonymous() && initial.is_anonymous())) &&
         core::runs_commands(client) && !core::is_watching(client) && !core::is_tracking(client) &&
         (client.is_idle() || client.connections().empty());
}

bool WriteBehind::may_queue(const Client& client, const std::vector<QueuedWrite>& writes) const {
  const auto is_owned = [&](std::string_view key) {
    return client.session().identity()->was_known_to_own(key) &&
           proxy_.identities().initial()->was_known_to_own(key);
  };
  return std::ranges::all_of(writes, [&](const QueuedWrite& write) {
    return is_owned(write.name.second) && (write.is_plain() || is_owned(invalidation::own_prefix));
  });
}

std::optional<Step> WriteBehind::try_queue(Client& client, const Call& call) {
  // Redis can be set to refuse a larger one, which would then stay in the queue for good.

  const config::Rules& rules = proxy_.settings().rules;
  const bool may_wait =
      call.kind == Kind::added ||
      (!call.keys.empty() && rules.match(call.keys[0]).durability != config::Durability::immediate);
  const bool has_too_many_keys =
      call.keys.size() * memory::cost_of_key > proxy_.budget().shares().largest_whole();
  if (!may_wait || has_too_many_keys || call.unfinished != nullptr ||
      call.bytes.size() > upstream::largest_on_lane || !runs_as_flusher(client))
    return std::nullopt;
  // A command that has had to wait is not copied again until there is room for it.
  if (const Need* need = client.attempt().find<Need>()) {
    if (const auto step = await_room(client, call, *need)) return step;
  }
  std::vector<QueuedWrite> writes =
      parse_writes(call.args, client.session().database(), rules, ttls_);
  if (writes.empty()) return std::nullopt;
  if (!may_queue(client, writes)) {
    if (client.session().identity()->was_accepted() && proxy_.topology().is_ready()) {
      proxy_.topology().home().warn_once(
          "writes that could be deferred are sent at once: the URL's user is not known to have "
          "+@all on their keys");
    }
    return std::nullopt;
  }
  if (!client.sequence().take_route(core::Sequence::route_of(this))) return Step::wait;
  return accept(client, call, std::move(writes));
}

std::string_view WriteBehind::limit_reached(const Need& need) const {
  const std::size_t max_size = proxy_.settings().write_behind.max_size;
  const std::size_t bytes = std::max(queue_.bytes(), journal_.bytes()) + need.bytes;
  if (bytes > max_size) return "write_behind.max_size is reached";
  if (bytes + refused_.bytes() > max_size)
    return "write_behind.max_size is reached, counting the writes that CACHE.QUEUE lists";
  if (need.index > 0 && queue_.index_memory() + need.index > allowances_.queue_index())
    return "the queue holds as many keys as limits.memory allows";
  return {};
}

// A client waits while flushing can make room. Once it cannot, a limit gives an error, and a disk
// that seems too full is tried all the same.
std::optional<Step> WriteBehind::await_room(Client& client, const Call& call, const Need& need) {
  const std::string_view limit = limit_reached(need);
  if (!limit.empty() || !journal_.fits_on_disk(need.bytes)) {
    journal_.tidy();
    const bool has_hope = need.bytes <= proxy_.settings().write_behind.max_size / 2 &&
                          need.index <= allowances_.queue_index() / 2 && !is_failing();
    if (has_hope && (!queue_.empty() || journal_.bytes() > 0)) {
      flusher_.hurry();
      client.attempt().get<Need>() = need;
      client.wake_at(client.now() + std::chrono::milliseconds(2));
      return Step::wait;
    }
    if (!limit.empty())
      return proxy_.router().refuse(
          client, call, fmt::format("ERR nearside: {}; the write was not accepted", limit));
  }
  if (journal_.can_add()) return std::nullopt;
  client.attempt().get<Need>() = need;
  journal_.wait(client.task());
  return Step::wait;
}

// A deferred write is not seen by anyone until it is on disk.
Step WriteBehind::accept(Client& client, const Call& call, std::vector<QueuedWrite> writes) {
  Need need;
  for (const QueuedWrite& write : writes) {
    need.bytes += write.cost();
    if (queue_.find(write.name) == nullptr) need.index += WriteQueue::index_memory_for(write.name);
  }
  if (const auto step = await_room(client, call, need)) return *step;

  const bool is_eventual =
      journal_.trouble().empty() && std::ranges::all_of(writes, &QueuedWrite::is_eventual);
  if (is_eventual && !client.is_idle()) return Step::wait;
  std::vector<WriteQueue::Write> numbered;
  for (QueuedWrite& write : writes) {
    write.number = journal_.take_number();
    numbered.push_back(std::make_shared<QueuedWrite>(std::move(write)));
  }
  if (is_eventual) {
    journal_.add(numbered, [](const std::string&) {});
    enqueue(numbered);
    client.out().append(resp::ok);
    return Step::done;
  }
  const auto reply = std::make_shared<core::Reply>(client, core::Order::bars_hits);
  journal_.add(numbered, [this, numbered, reply](const std::string& error) {
    if (error.empty()) enqueue(numbered);
    reply->send(error.empty() ? std::string(resp::ok)
                              : resp::error(fmt::format(
                                    "ERR nearside: {}; the write was not accepted", error)));
  });
  return Step::done;
}

void WriteBehind::enqueue(const std::vector<WriteQueue::Write>& writes) {
  for (const WriteQueue::Write& write : writes) {
    queue_.add(write);
    refused_.remove_soon(write->name);
    if (write->sets_priority)
      proxy_.coherence().store().set_priority(write->name.second, write->priority);
  }
  queued_ += writes.size();
  flusher_.on_added();
}

bool WriteBehind::is_waiting(const std::optional<Name>& name, std::int64_t newest) {
  if ((name ? queue_.oldest(*name) : queue_.oldest()) > newest) return false;
  if (name) queue_.hurry(*name);
  flusher_.hurry();
  return true;
}

// A command waits only for what was queued when its turn came, so later writes cannot starve it.
// Its turn comes when the client's earlier commands have been answered.
std::optional<Step> WriteBehind::hold_back(Client& client, const Call& call) {
  const Hold* earlier = client.attempt().find<Hold>();
  const std::int64_t newest = earlier != nullptr ? earlier->newest : journal_.newest();
  bool is_held = reaches_any_key(call) && is_waiting(std::nullopt, newest);
  for (std::size_t i = 0; call.flags != 0 && i < call.keys.size(); ++i)
    is_held |= is_waiting(Name{client.session().database(), call.keys[i]}, newest);
  if (!is_held) return std::nullopt;
  if (!client.is_idle()) return Step::wait;

  Hold& hold = client.attempt().get<Hold>();
  hold = {newest, std::min(hold.since, client.now())};
  const std::string_view error = flusher_.error_since(hold.since);
  if (!error.empty()) {
    if (call.kind == Kind::multi || call.kind == Kind::exec || call.kind == Kind::watch)
      client.close_after_replies();
    return proxy_.router().refuse(
        client, call,
        fmt::format("ERR nearside: the command was not sent, since it must follow a "
                    "queued write that cannot be flushed: {}",
                    error));
  }
  flusher_.wait(client.task());
  return Step::wait;
}

net::Async<> WriteBehind::before_job(core::Job& job, const core::Job::Commands* commands) {
  if (queue_.empty() || flusher_.owns(job)) co_return;
  if (commands == nullptr) co_return co_await drain(job);
  for (const core::Job::Command& command : *commands) {
    Name name(job.database(), command.key);
    co_await await_flush(job, std::move(name));
  }
}

net::Async<> WriteBehind::drain(core::Job& job) {
  return await_flush(job, std::nullopt);
}

net::Async<> WriteBehind::await_flush(core::Job& job, std::optional<Name> name) {
  const Time began = read_clock();
  for (const std::int64_t newest = journal_.newest(); is_waiting(name, newest);) {
    if (const std::string_view error = flusher_.error_since(began); !error.empty())
      throw core::JobError(
          fmt::format("ERR nearside: {} writes are still queued: {}", queue_.size(), error));
    flusher_.wait(job.sleeper().task());
    co_await job.sleeper().sleep();
  }
}

bool WriteBehind::is_drained() {
  if (!queue_.empty()) flusher_.hurry();
  return queue_.empty() && journal_.is_idle();
}

}  // namespace nearside::durable
