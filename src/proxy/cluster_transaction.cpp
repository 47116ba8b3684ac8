#include "cluster_transaction.hpp"

#include <fmt/format.h>

#include "cluster_routing.hpp"
#include "nearside/base/text.hpp"
#include "nearside/command/table.hpp"
#include "nearside/proxy/link.hpp"
#include "nearside/proxy/local_answers.hpp"
#include "nearside/resp/writer.hpp"
#include "write_path.hpp"

namespace nearside::proxy {
namespace {

using command::Call;
using command::Kind;
using upstream::no_slot;
namespace flag = command::flag;

Step answer(Client& client, std::string_view reply) {
  client.out().append(reply);
  return Step::done;
}

Link* find_watcher(const Client& client) {
  return client.links().find_if([](Link& link) { return link.state().is_watching(); });
}

// For the rare ends of a WATCH that take no command to Redis. Its link is closed.
void abandon_watch(Client& client) {
  client.session().watched = no_slot;
  while (Link* link = find_watcher(client)) {
    // A RESP3 subscriber may have its subscriptions there too.
    if (link->state().is_subscribed()) client.close_after_replies();
    client.links().drop(*link);
  }
}

std::size_t count_watchers(const Client& client) {
  return static_cast<std::size_t>(std::ranges::count_if(
      client.links().all(), [](const auto& link) { return link->state().is_watching(); }));
}

Step watch(Client& client, const Call& call) {
  Session& session = client.session();
  const auto slot = common_slot(call.keys);
  if (!client.is_idle()) return Step::wait;
  if (!slot || (find_watcher(client) != nullptr && session.watched != *slot))
    return refuse(client, call, cross_slot);
  if (find_watcher(client) == nullptr) session.watched_since = client.now();
  const Step step = send_on_link(client, call, {*slot});
  if (step == Step::done) session.watched = *slot;
  return step;
}

// Both UNWATCH and DISCARD answer OK.
Step unwatch(Client& client) {
  if (count_watchers(client) != 1) {
    abandon_watch(client);
    return answer(client, resp::ok);
  }
  const std::string bytes = resp::command({"UNWATCH"});
  const auto args = resp::split_request(bytes);
  const Step step =
      send_on_link(client, command::classify(args, bytes),
                   {no_slot, find_watcher(client)->connection().node().shared_from_this()});
  if (step == Step::done) client.session().watched = no_slot;
  return step;
}

Step queue(Client& client, const Call& call) {
  ClusterTransaction& transaction = *client.session().transaction;
  const auto doom = [&](std::string_view error) {
    transaction.is_doomed = true;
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
      find_added(client.proxy().added_commands, call.args) != nullptr) {
    return doom("ERR nearside: on a Cluster, this command cannot be part of a transaction");
  }
  const auto slot = common_slot(call.keys);
  if (!slot || (*slot != no_slot && transaction.slot != no_slot && *slot != transaction.slot))
    return doom(cross_slot);
  if (transaction.bytes.size() + call.bytes.size() > client.proxy().settings.limits.request_size) {
    return doom("ERR nearside: the transaction is larger than limits.request_size");
  }
  if (!transaction.is_doomed) {
    if (*slot != no_slot) transaction.slot = *slot;
    transaction.bytes += call.bytes;
    transaction.shapes.push_back(call.shape);
    transaction.flags |= call.flags & (flag::dedicated | flag::unannounced | flag::access);
  }
  return answer(client, resp::queued);
}

Step exec(Client& client, const Call& call) {
  Session& session = client.session();
  const ClusterTransaction& transaction = *session.transaction;
  const bool is_watched = session.watched != no_slot;
  if ((is_watched || transaction.is_doomed) && !client.is_idle()) return Step::wait;
  // While a slot moves, its old owner does not see a watched key being created. A WATCH that
  // followed the ASK is on the node that does.
  const Link* watcher = find_watcher(client);
  const upstream::Topology& topology = client.proxy().topology;
  const bool is_blind = watcher != nullptr &&
                        &watcher->connection().node() == &topology.primary(session.watched) &&
                        topology.moved_since(session.watched, session.watched_since);
  if (transaction.is_doomed || is_blind || count_watchers(client) > 1) {
    abandon_watch(client);
    if (transaction.is_doomed)
      return answer(client, "-EXECABORT Transaction discarded because of previous errors.\r\n");
    resp::write_reply(client.out(), "_\r\n", resp::Shape::null_array, session.protocol);
    return Step::done;
  }

  const std::string bytes = resp::command({"MULTI"}) + transaction.bytes + std::string(call.bytes);
  Call whole = call;
  whole.bytes = bytes;
  whole.shape = resp::Shape::plain;
  whole.flags = (call.flags & ~flag::dedicated) | transaction.flags;
  Target target{transaction.slot};
  const auto make_errand = [&](Order order) {
    Errand errand(Reply(client, order), whole, target);
    errand.preludes = transaction.shapes.size() + 1;
    errand.result_shapes = transaction.shapes;
    return errand;
  };

  if (watcher == nullptr && fits_lane(whole, session.protocol)) {
    upstream::Lane& lane = session.identity->lane(node_for(client, target), session.database);
    const bool may_go = target.slot == no_slot
                            ? client.sequence().take_route(Sequence::route_of(&lane))
                            : may_take_lane(client, target.slot, false);
    if (!may_go) return Step::wait;
    if (const auto step = admit(client, lane.connection(), whole)) return *step;
    forward(make_errand(Order::bars_hits), lane);
    client.sequence().guard(target.slot, true);
    return Step::done;
  }
  if (watcher != nullptr) target.node = watcher->connection().node().shared_from_this();
  Link* link = nullptr;
  if (const auto step = take_link(client, whole, target, link)) {
    if (*step == Step::done) abandon_watch(client);
    return *step;
  }
  Errand errand = make_errand(Order::bars_all);
  errand.is_watched = watcher != nullptr;
  // The WATCH followed an ASK.
  if (watcher != nullptr && target.node.get() != &client.proxy().topology.primary(target.slot))
    errand.asked = target.node;
  link->send(std::move(errand));
  return Step::done;
}

}  // namespace

Step run_in_cluster_transaction(Client& client, const Call& call) {
  Session& session = client.session();
  if (!session.transaction) {
    switch (call.kind) {
      case Kind::watch: return watch(client, call);
      case Kind::unwatch: return client.is_idle() ? unwatch(client) : Step::wait;
      case Kind::multi:
        if (session.identity->is_anonymous() && !session.identity->was_accepted()) {
          return answer_locally(client, call, [&session](Buffer& out) {
            session.transaction = std::make_unique<ClusterTransaction>();
            out.append(resp::ok);
          });
        }
        if (find_watcher(client) == nullptr) session.watched = no_slot;
        session.transaction =
            std::make_unique<ClusterTransaction>(ClusterTransaction{session.watched});
        return answer(client, resp::ok);
      default: return send_to(client, call, {}, {});  // for Redis's own error
    }
  }
  Step step = Step::done;
  switch (call.kind) {
    case Kind::multi: return answer(client, "-ERR MULTI calls can not be nested\r\n");
    case Kind::watch: return answer(client, "-ERR WATCH inside MULTI is not allowed\r\n");
    case Kind::discard: step = client.is_idle() ? unwatch(client) : Step::wait; break;
    case Kind::exec: step = exec(client, call); break;
    default: return queue(client, call);
  }
  if (step == Step::done) {
    session.transaction.reset();
    session.watched = no_slot;
  }
  return step;
}

}  // namespace nearside::proxy
