#include "write_behind.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/local_answers.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::durable {
namespace {

using command::Call;
using command::Kind;
using proxy::Client;
using proxy::Step;
namespace flag = command::flag;

// The keys that a command is about; nothing if it may be about any.
std::optional<command::Keys> reach_of(const proxy::Proxy& proxy, const Call& call) {
  if (call.kind == Kind::unknown) {
    const auto* added = proxy::find_added(proxy.added_commands, call.args);
    if (added == nullptr || added->first == "cache.invalidate") return std::nullopt;
    const bool is_local =
        added->first == "cache.get" && call.args.size() == 3 && is_word(call.args[2], "local");
    const bool has_key = call.args.size() > 1 && added->second.takes_key_first() && !is_local;
    return has_key ? command::Keys(&call.args[1], {}, 1) : command::Keys();
  }
  constexpr auto of_all_keys = std::to_array<std::string_view>(
      {"copy", "dbsize", "keys", "move", "randomkey", "scan", "sort_ro"});
  // A deletion may cascade, and MOVE and COPY can write to another database.
  const bool reaches_all =
      (call.has(flag::opaque | flag::always) && call.kind != Kind::set) ||
      (call.kind == Kind::del && any_rule(proxy, call.keys, &config::Rule::follows_deletes));
  if (reaches_all || call.kind == Kind::multi || call.kind == Kind::wait ||
      std::ranges::count(of_all_keys, call.spec->name) > 0)
    return std::nullopt;
  return call.keys;
}

}  // namespace

WriteBehind::WriteBehind(proxy::Proxy& proxy, invalidation::Pruner& pruner)
    : proxy_(proxy),
      journal_(proxy.loop, proxy.settings, queue_),
      flusher_(proxy, pruner, queue_, journal_) {}

std::optional<Step> WriteBehind::intercept(Client& client, const Call& call) {
  if (runs_as_flusher(client)) {
    if (const auto step = try_queue(client, call)) return step;
    if (const auto step = try_read(client, call)) return step;
  }
  return hold_back(client, call);
}

// The log holds no password, so only the URL's login can be used to replay it.
bool WriteBehind::runs_as_flusher(const Client& client) const {
  return client.session().identity == proxy_.identities.initial() && !client.holds_state() &&
         !proxy_.settings.upstream.read_only;
}

bool WriteBehind::may_queue(const Client& client, const std::vector<QueuedWrite>& writes) const {
  const upstream::Identity& identity = *client.session().identity;
  return std::ranges::all_of(writes, [&](const QueuedWrite& write) {
    return identity.was_known_to_own(write.name.second) &&
           (write.is_plain() || identity.was_known_to_own(invalidation::own_prefix));
  });
}

std::optional<Step> WriteBehind::try_queue(Client& client, const Call& call) {
  // Redis can be set to refuse a larger one, which would then stay in the queue for good.
  constexpr std::size_t largest_queued = 1000 << 10;
  if (call.bytes.size() > largest_queued) return std::nullopt;
  if (!call.has(flag::writes) && !is_word(call.args[0], "cache.set")) return std::nullopt;
  const auto parse = [&](const Call& its) {
    return parse_writes(its.args, client.session().database, proxy_.settings.rules,
                        proxy_.ttl_policy);
  };
  std::vector<QueuedWrite> writes = parse(call);
  if (writes.empty()) return std::nullopt;
  if (!may_queue(client, writes)) {
    if (client.session().identity->was_accepted() && proxy_.topology.is_ready()) {
      proxy_.topology.home().warn_once(
          "writes that could be deferred are sent at once: the URL's user is not known to have "
          "+@all on their keys");
    }
    return std::nullopt;
  }
  if (!client.sequence().take_route(proxy::Sequence::route_of(this))) return Step::wait;
  return proxy_.values.with_sealed(client, call, [&](const Call& sealed) {
    return accept(client, call, &sealed == &call ? std::move(writes) : parse(sealed));
  });
}

// A deferred write is not seen by anyone until it is on disk.
Step WriteBehind::accept(Client& client, const Call& call, std::vector<QueuedWrite> writes) {
  std::size_t cost = 0;
  for (const QueuedWrite& write : writes) cost += write.cost();
  if (std::max(queue_.bytes(), journal_.bytes()) + cost > proxy_.settings.write_behind.max_size) {
    const bool has_hope = cost <= proxy_.settings.write_behind.max_size / 2 && !is_failing();
    if (has_hope && (!queue_.empty() || !journal_.is_idle() || journal_.bytes() > 0)) {
      flusher_.hurry();
      journal_.tidy();
      client.wake_at(client.now() + std::chrono::milliseconds(2));
      return Step::wait;
    }
    journal_.tidy();
    return refuse(client, call,
                  "ERR nearside: write_behind.max_size is reached; the write was not accepted");
  }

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
  const auto reply = std::make_shared<proxy::Reply>(client, proxy::Order::bars_hits);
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
    proxy_.coherence.invalidate(write->name.second);
    if (write->sets_priority)
      proxy_.coherence.store().set_priority(write->name.second, write->priority);
  }
  proxy_.stats.writes_queued += writes.size();
  flusher_.on_added();
}

std::optional<Step> WriteBehind::try_read(Client& client, const Call& call) {
  if ((call.kind != Kind::get && call.kind != Kind::mget) || queue_.empty()) return std::nullopt;
  Buffer values;
  if (call.kind == Kind::mget) resp::write_array(values, call.keys.size());
  for (const std::string_view key : call.args.subspan(1)) {
    const QueuedWrite* write = queue_.find({client.session().database, std::string(key)});
    if (write == nullptr || !client.session().identity->was_known_to_own(key) ||
        values.size() > proxy_.settings.limits.reply_backlog) {
      return std::nullopt;
    }
    if (!client.is_idle()) return Step::wait;
    write->has_expired() ? resp::write_null(values, client.session().protocol)
                         : resp::write_bulk(values, write->value);
  }
  if (any_rule(proxy_, call.keys, &config::Rule::has_codec)) {
    proxy_.values.answer_opened(proxy::Reply(client, proxy::Order::bars_all), values.view(),
                                {call.args.begin() + 1, call.args.end()});
  } else {
    client.out().append(values.view());
  }
  return Step::done;
}

// It waits only for what was queued when it came, so later writes cannot starve it.
std::optional<Step> WriteBehind::hold_back(Client& client, const Call& call) {
  std::int64_t& newest = client.attempt().newest_queued;
  if (newest < 0) newest = journal_.newest();
  if (queue_.empty()) return std::nullopt;

  const auto keys = reach_of(proxy_, call);
  bool is_held = !keys && queue_.oldest() <= newest;
  const auto wait_for = [&](std::string key) {
    const Name name{client.session().database, std::move(key)};
    if (queue_.oldest(name) > newest) return;
    queue_.hurry(name);
    is_held = true;
  };
  for (std::size_t i = 0; keys && i < keys->size(); ++i) {
    const std::string_view key = (*keys)[i];
    wait_for(std::string(key));
    if (auto older = proxy_.settings.rules.match(key).older_name(key)) wait_for(std::move(*older));
  }
  if (!is_held) return std::nullopt;

  const std::string_view error = flusher_.error_since(
      client.attempt().held_since = std::min(client.attempt().held_since, client.now()));
  if (!error.empty()) {
    if (!client.is_idle()) return Step::wait;
    if (call.kind == Kind::multi || call.kind == Kind::exec || call.kind == Kind::watch)
      client.close_after_replies();
    return refuse(client, call,
                  fmt::format("ERR nearside: the command was not sent, since it must follow a "
                              "queued write that cannot be flushed: {}",
                              error));
  }
  flusher_.hurry();
  flusher_.wait(client.task());
  return Step::wait;
}

net::Async<> WriteBehind::drain(proxy::Agent& agent) {
  const Time began = read_clock();
  for (const std::int64_t newest = journal_.newest(); queue_.oldest() <= newest;) {
    if (const std::string_view error = flusher_.error_since(began); !error.empty())
      throw proxy::JobError(
          fmt::format("ERR nearside: {} writes are still queued: {}", queue_.size(), error));
    flusher_.hurry();
    flusher_.wait(agent.sleeper().task());
    co_await agent.sleeper().sleep();
  }
}

bool WriteBehind::is_drained() {
  if (!queue_.empty()) flusher_.hurry();
  return queue_.empty() && journal_.is_idle();
}

}  // namespace nearside::durable
