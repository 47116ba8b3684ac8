#include "nearside/cluster/cluster_routing.hpp"

#include <fmt/format.h>

#include "merge.hpp"
#include "nearside/base/text.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/net/promise.hpp"
#include "nearside/resp/writer.hpp"
#include "pubsub.hpp"
#include "scan.hpp"
#include "split.hpp"
#include "transaction.hpp"

namespace nearside::core {
namespace {

using command::Call;
using command::Kind;
using upstream::no_slot;
using upstream::Slot;
namespace flag = command::flag;

std::string not_for_subscribers(const Call& call) {
  return fmt::format(
      "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are "
      "allowed in this context",
      call.spec->name);
}

bool is_about_transaction(Kind kind) {
  return kind == Kind::multi || kind == Kind::exec || kind == Kind::discard ||
         kind == Kind::watch || kind == Kind::unwatch;
}

}  // namespace

Step route_on_cluster(Router& router, Client& client, const Call& call) {
  const Session& session = client.session();
  if (!connections_of(client).empty() && session.protocol() == resp::Protocol::resp2 &&
      !call.has(flag::subscribes)) {
    if (const DedicatedConnection* dedicated = connections_of(client).subscriber()) {
      // Redis would redirect it first, and the next node would not know of the subscription.
      if (!call.keys.empty()) return router.refuse(client, call, not_for_subscribers(call));
      return router.forwarder().send_dedicated(
          client, call, {no_slot, dedicated->connection().node().shared_from_this()});
    }
  }
  if (session.transaction() != nullptr || is_about_transaction(call.kind))
    return run_in_cluster_transaction(router, client, call);
  if (call.has(flag::subscribes)) return subscribe_on_cluster(router, client, call);

  const auto slot = common_slot(call.keys);
  if (!slot) {
    const bool could_split = pops_first(call) || is_merged_here(call);
    return router.refuse(client, call, could_split ? advise_splitting(router) : cross_slot);
  }
  if (*slot != no_slot) {
    if (call.unfinished != nullptr) {
      std::vector<std::string_view> keys(call.keys.size());
      for (std::size_t i = 0; i < keys.size(); ++i) keys[i] = call.keys[i];
      const Target* target = scout(router, client, std::move(keys));
      return target != nullptr ? router.send_to(client, call, *target) : Step::wait;
    }
    if (session.watched() == no_slot) return router.send_to(client, call, {*slot});
    // What follows a WATCH must be at least as new as it.
    Call fresh = call;
    fresh.options = {true, call.options.stale};
    return router.send_to(client, fresh, {*slot});
  }
  if (call.spec->name == "scan") return scan_cluster(router, client, call);
  if (spans_cluster(call)) return fan_out(router, client, call);
  if (call.spec->name == "client|caching") return set_caching_on_cluster(router, client, call);
  // Most commands have their key first. If this one does not, Redis redirects it.
  if (call.kind == Kind::unknown && call.args.size() > 1)
    return router.send_to(client, call, {upstream::slot_of(call.args[1])});
  return router.send_to(client, call, {});
}

const Target* scout(Router& router, Client& client, std::vector<std::string_view> keys) {
  using Found = std::shared_ptr<net::Promise<Target>>;
  auto& found = client.attempt().get<Found>();
  if (!found) {
    found = std::make_shared<Found::element_type>();
    const Slot slot = upstream::slot_of(keys[0]);
    upstream::Lane& lane = router.forwarder().primary_lane(client, {slot}, true).lane;
    const auto done = [found, slot, &topology = router.forwarder().topology(), &from = lane.node()](
                          const upstream::Query::Replies& replies, Time /*sent*/) {
      const auto redirect = replies.empty() ? std::nullopt : upstream::parse_redirect(replies[0]);
      const bool is_elsewhere = redirect && redirect->kind != upstream::Redirect::Kind::try_again;
      upstream::Node* to = is_elsewhere ? topology.follow(*redirect, from) : nullptr;
      const bool is_asked = to != nullptr && redirect->kind == upstream::Redirect::Kind::ask;
      found->give(from.loop(),
                  {slot, is_asked ? to->shared_from_this() : nullptr, false, is_asked});
    };
    keys.insert(keys.begin(), "EXISTS");
    lane.connection().send(std::make_unique<upstream::Query>(1, done)).append(resp::command(keys));
  }
  if (found->value) return &*found->value;
  found->waiting.add(client.task());
  return nullptr;
}

std::string_view advise_splitting(Router& router) {
  router.topology().seeds().front()->warn_once(
      "a command got CROSSSLOT; with upstream.cross_slot: split it would run in parts, each atomic "
      "only for its slot");
  return cross_slot;
}

std::optional<Slot> common_slot(const command::Keys& keys) {
  if (keys.empty()) return no_slot;
  const Slot slot = upstream::slot_of(keys[0]);
  for (std::size_t i = 1; i < keys.size(); ++i) {
    if (upstream::slot_of(keys[i]) != slot) return std::nullopt;
  }
  return slot;
}

}  // namespace nearside::core
