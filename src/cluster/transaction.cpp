#include "transaction.hpp"

#include <set>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/cluster/cluster_routing.hpp"
#include "nearside/command/table.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/resp/writer.hpp"
#include "split.hpp"

namespace nearside::core {
namespace {

using command::Call;
using command::Kind;
using upstream::no_slot;
namespace flag = command::flag;

Step answer(Client& client, std::string_view reply) {
  client.out().append(reply);
  return Step::done;
}

DedicatedConnection* find_watcher(const Client& client) {
  return connections_of(client).find_if(
      [](DedicatedConnection& dedicated) { return dedicated.state().is_watching(); });
}

// For the rare ends of a WATCH that take no command to Redis. Its dedicated connection is closed.
void abandon_watch(Client& client) {
  client.session().unwatch();
  while (DedicatedConnection* dedicated = find_watcher(client)) {
    // A RESP3 subscriber may have its subscriptions there too.
    if (dedicated->state().is_subscribed()) client.close_after_replies();
    connections_of(client).drop(*dedicated);
  }
}

std::size_t count_watchers(const Client& client) {
  return static_cast<std::size_t>(std::ranges::count_if(
      connections_of(client).all(),
      [](const auto& dedicated) { return dedicated->state().is_watching(); }));
}

Step watch(Router& router, Client& client, const Call& call) {
  Session& session = client.session();
  const auto slot = common_slot(call.keys);
  if (!client.is_idle()) return Step::wait;
  if (!slot || (find_watcher(client) != nullptr && session.watched() != *slot))
    return router.refuse(client, call, cross_slot);
  const Time since = find_watcher(client) == nullptr ? client.now() : session.watched_since();
  const Step step = router.forwarder().send_dedicated(client, call, {*slot});
  if (step == Step::done) session.watch(*slot, since);
  return step;
}

// Both UNWATCH and DISCARD answer OK.
Step unwatch(Router& router, Client& client) {
  if (count_watchers(client) != 1) {
    abandon_watch(client);
    return answer(client, resp::ok);
  }
  const std::string bytes = resp::command({"UNWATCH"});
  const auto args = resp::split_request(bytes);
  const Step step = router.forwarder().send_dedicated(
      client, command::classify(args, bytes),
      {no_slot, find_watcher(client)->connection().node().shared_from_this()});
  if (step == Step::done) client.session().unwatch();
  return step;
}

Step queue(Router& router, Client& client, const Call& call) {
  HeldTransaction& transaction = *client.session().transaction();
  const auto doom = [&](std::string_view error) {
    transaction.doom();
    return answer(client, resp::error(error));
  };
  const bool is_unknown = call.kind == Kind::unknown;
  if (const command::Spec* named = is_unknown ? command::find_spec(call.args[0]) : nullptr) {
    return doom(fmt::format("ERR wrong number of arguments for '{}' command", named->name));
  }
  // Such a command needs code of Nearside's, or more than one node.
  const bool is_own = call.has(flag::dedicated)
                          ? !call.has(flag::blocks | flag::opaque) && call.kind != Kind::ordinary
                          : call.kind == Kind::info;
  if (is_own || call.has(flag::opens | flag::subscribes) || spans_cluster(call) ||
      call.kind == Kind::added) {
    return doom("ERR nearside: on a Cluster, this command cannot be part of a transaction");
  }
  const upstream::Slot slot = common_slot(call.keys).value_or(several_slots);
  if (slot == several_slots ||
      (slot != no_slot && transaction.slot != no_slot && slot != transaction.slot)) {
    const bool has_parts = slot != several_slots || can_split(router, call) || is_merged_here(call);
    if (!has_parts || client.session().watched() != no_slot) return doom(cross_slot);
    if (!splits_all(router)) return doom(advise_splitting(router));
    if (slot == several_slots && is_odd_mset(call)) return doom(odd_mset);
  }
  if (transaction.bytes.size() + call.bytes.size() > router.settings().limits.request_size) {
    return doom("ERR nearside: the transaction is larger than limits.request_size");
  }
  const std::size_t size = transaction.bytes.size() + call.bytes.size();
  const memory::Budget& budget = router.forwarder().budget();
  if (size > budget.shares().largest_whole()) return doom(budget.too_large("transaction"));
  if (size > transaction.bytes.capacity()) {
    if (const auto step = client.await_memory(2 * size)) {
      if (*step == Step::done) transaction.doom();
      return *step;
    }
  }
  if (transaction.is_doomed) return answer(client, resp::queued);
  if (slot == several_slots)
    client.session().of_transaction().get<PlannedSplits>().push_back(plan_split(call));
  transaction.add(call.bytes, slot, call.shape, call.flags);
  return answer(client, resp::queued);
}

// Redis ends a transaction even at an EXEC that it refuses.
Step abort_exec(Client& client) {
  if (!client.is_idle()) return Step::wait;
  abandon_watch(client);
  return answer(client,
                "-EXECABORT Transaction discarded because of: wrong number of arguments for 'exec' "
                "command\r\n");
}

Step send(Router& router, Client& client, const HeldTransaction& transaction,
          const DedicatedConnection* watcher) {
  const Session& session = client.session();
  const std::string bytes = resp::command({"MULTI"}) + transaction.bytes + resp::command({"EXEC"});
  const Call whole = command::as_transaction(bytes, transaction.flags);
  Target target{transaction.slot};
  const auto make_command = [&](Order order) {
    ForwardedCommand forwarded(router.forwarder(), Reply(client, order), whole, target);
    forwarded.make_transaction({transaction.shapes, true, watcher != nullptr});
    return forwarded;
  };

  if (watcher == nullptr && fits_lane(whole, session.protocol()) && !session.is_tracking()) {
    upstream::Lane& lane = router.forwarder().primary_lane(client, target, false).lane;
    const bool may_go = target.slot == no_slot
                            ? client.sequence().take_route(Sequence::route_of(&lane))
                            : router.forwarder().may_take_lane(client, target.slot, false);
    if (!may_go) return Step::wait;
    if (const auto step = router.forwarder().check_before_sending(client, lane.connection(), whole))
      return *step;
    router.forwarder().forward(make_command(Order::bars_hits), lane);
    client.sequence().guard(target.slot, true);
    return Step::done;
  }
  if (watcher != nullptr) target.node = watcher->connection().node().shared_from_this();
  DedicatedConnection* dedicated = nullptr;
  if (const auto step = router.forwarder().take_dedicated(client, whole, target, dedicated)) {
    if (*step == Step::done) abandon_watch(client);
    return *step;
  }
  ForwardedCommand forwarded = make_command(Order::bars_all);

  // The WATCH followed an ASK.
  if (watcher != nullptr && target.node.get() != &router.topology().primary(target.slot))
    forwarded.ask_at(target.node);
  dedicated->send(std::move(forwarded));
  return Step::done;
}

// A WATCH that followed an ASK is on the node that the slot is moving to. With ASKING, that node
// runs a command on a key that it lacks, even if the key is still on the old one. Nothing while the
// client must wait for the old one's word.
std::optional<bool> have_keys_left(Router& router, Client& client,
                                   const HeldTransaction& transaction,
                                   const upstream::Node& target) {
  std::set<std::string_view> keys;
  command::for_each_call(transaction.bytes, [&](const Call& call) {
    for (std::size_t i = 0; command::touches_keys(call) && i < call.keys.size(); ++i)
      keys.insert(call.keys[i]);
  });
  if (keys.empty()) return true;
  const Target* found = scout(router, client, {keys.begin(), keys.end()});
  if (found == nullptr) return std::nullopt;
  return found->is_asked && found->node.get() == &target;
}

Step exec(Router& router, Client& client) {
  const Session& session = client.session();
  const HeldTransaction& transaction = *session.transaction();
  const bool is_watched = session.watched() != no_slot;
  if ((is_watched || transaction.is_doomed) && !client.is_idle()) return Step::wait;
  // While a slot moves, its old owner does not see a watched key being created. A WATCH that
  // followed the ASK is on the node that does.
  const DedicatedConnection* watcher = find_watcher(client);
  const upstream::Topology& topology = router.topology();
  bool must_abort = false;
  if (watcher != nullptr && &watcher->connection().node() == &topology.primary(session.watched())) {
    must_abort = topology.moved_since(session.watched(), session.watched_since());
  } else if (watcher != nullptr && !transaction.is_doomed) {
    const std::optional<bool> have_left =
        have_keys_left(router, client, transaction, watcher->connection().node());
    if (!have_left) return Step::wait;
    // Or the WATCH has stayed behind, and the slot is on its way back.
    must_abort = !*have_left || topology.has_new_owners_since(session.watched_since());
  }
  if (transaction.is_doomed || must_abort || count_watchers(client) > 1) {
    abandon_watch(client);
    if (transaction.is_doomed)
      return answer(client, "-EXECABORT Transaction discarded because of previous errors.\r\n");
    resp::write_reply(client.out(), "_\r\n", resp::Shape::null_array, session.protocol());
    return Step::done;
  }
  if (is_watched) return send(router, client, transaction, watcher);
  return transaction.slot == several_slots ? split_transaction(router, client, transaction)
                                           : send_transaction(router, client, transaction);
}

}  // namespace

Step send_transaction(Router& router, Client& client, const HeldTransaction& transaction) {
  if ((transaction.flags & (flag::writes | flag::opaque)) == 0 && !client.session().is_tracking()) {
    if (const auto step =
            router.run_if_only_reads(client, transaction.bytes, transaction.slot, true))
      return *step;
  }
  return send(router, client, transaction, nullptr);
}

Step run_in_cluster_transaction(Router& router, Client& client, const Call& call) {
  Session& session = client.session();
  if (session.transaction() == nullptr) {
    switch (call.kind) {
      case Kind::watch: return watch(router, client, call);
      case Kind::unwatch: return client.is_idle() ? unwatch(router, client) : Step::wait;
      case Kind::multi:
        if (session.identity()->is_anonymous() && !session.identity()->was_accepted()) {
          return router.answer_locally(client, call, [&session](Buffer& out) {
            session.begin_transaction();
            out.append(resp::ok);
          });
        }
        if (find_watcher(client) == nullptr) session.unwatch();
        session.begin_transaction();
        return answer(client, resp::ok);
      default: return router.send_to(client, call, {});  // for Redis's own error
    }
  }
  Step step = Step::done;
  switch (call.kind) {
    case Kind::multi: return answer(client, "-ERR MULTI calls can not be nested\r\n");
    case Kind::watch: return answer(client, "-ERR WATCH inside MULTI is not allowed\r\n");
    case Kind::discard: step = client.is_idle() ? unwatch(router, client) : Step::wait; break;
    case Kind::exec: step = exec(router, client); break;
    default:
      if (!is_word(call.args[0], "exec")) return queue(router, client, call);
      step = abort_exec(client);
  }
  if (step == Step::done) session.end_transaction();
  return step;
}

}  // namespace nearside::core
