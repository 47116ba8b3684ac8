#include "nearside/cluster/cluster_routing.hpp"

#include <map>

#include <fmt/format.h>

#include "merge.hpp"
#include "nearside/base/text.hpp"
#include "nearside/forward/dedicated_connections.hpp"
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

enum class Reach : std::uint8_t {
  primaries,
  all_nodes,  // the replicas too, which do not inherit it from their primary
  refused,    // it is about one server, and Nearside cannot know which is meant
};

struct Spread {
  std::string_view command;
  std::string_view subcommand;
  Reach reach;
  void (*merge)(const Replies&, Buffer&);
};

// clang-format off
constexpr auto spreads = std::to_array<Spread>({
    {"dbsize", "", Reach::primaries, merge_sum},
    {"keys", "", Reach::primaries, merge_lists},
    {"randomkey", "", Reach::primaries, merge_random},
    {"flushall", "", Reach::primaries, merge_same},
    {"flushdb", "", Reach::primaries, merge_same},
    {"script", "load", Reach::all_nodes, merge_same},
    {"script", "flush", Reach::all_nodes, merge_same},
    {"script", "exists", Reach::primaries, merge_least},
    {"script", "kill", Reach::primaries, merge_any},
    {"function", "load", Reach::primaries, merge_same},
    {"function", "delete", Reach::primaries, merge_same},
    {"function", "flush", Reach::primaries, merge_same},
    {"function", "restore", Reach::primaries, merge_same},
    {"function", "kill", Reach::primaries, merge_any},
    {"pubsub", "shardchannels", Reach::primaries, merge_lists},
    {"pubsub", "shardnumsub", Reach::primaries, merge_sum},
    {"acl", "setuser", Reach::all_nodes, merge_same},
    {"acl", "deluser", Reach::all_nodes, merge_same},
    {"acl", "load", Reach::all_nodes, merge_same},
    {"acl", "save", Reach::all_nodes, merge_same},
    {"config", "set", Reach::all_nodes, merge_same},
    {"config", "resetstat", Reach::all_nodes, merge_same},
    {"config", "rewrite", Reach::all_nodes, merge_same},
    {"client", "pause", Reach::primaries, merge_same},
    {"client", "unpause", Reach::primaries, merge_same},
    {"save", "", Reach::primaries, merge_same},
    {"bgsave", "", Reach::primaries, merge_same},
    {"bgrewriteaof", "", Reach::primaries, merge_same},
    {"monitor", "", Reach::primaries, merge_same},
    {"wait", "", Reach::primaries, merge_least},
    {"waitaof", "", Reach::primaries, merge_least},
    {"shutdown", "", Reach::refused, nullptr},
    {"sync", "", Reach::refused, nullptr},
    {"psync", "", Reach::refused, nullptr},
    {"replconf", "", Reach::refused, nullptr},
    {"script", "debug", Reach::refused, nullptr},
});
// clang-format on

const Spread* find_spread(const Call& call) {
  if (call.kind == Kind::unknown) return nullptr;
  const auto found = std::ranges::find_if(spreads, [&](const Spread& spread) {
    return is_word(call.args[0], spread.command) &&
           (spread.subcommand.empty() ||
            (call.args.size() > 1 && is_word(call.args[1], spread.subcommand)));
  });
  return found == spreads.end() ? nullptr : &*found;
}

Step fan_out(Router& router, Client& client, const Call& call, const Spread& spread) {
  const upstream::Topology& topology = router.topology();
  if (spread.reach == Reach::refused) {
    return router.refuse(
        client, call,
        "ERR nearside: on a Cluster, send this command straight to the node that it is for");
  }
  if (!topology.knows_all_primaries()) return router.refuse(client, call, unknown_primaries);
  if (!client.is_idle()) return Step::wait;
  std::vector<Piece> pieces;
  const auto add = [&](upstream::Node* node) {
    pieces.push_back({std::string(call.bytes), {no_slot, node->shared_from_this(), true}});
  };
  for (upstream::Node* primary : topology.primaries()) {
    add(primary);
    if (spread.reach != Reach::all_nodes) continue;
    for (upstream::Node* replica : primary->replicas) {
      if (replica->is_available() && !replica->is_failing()) add(replica);
    }
  }
  return split(router, client, std::move(pieces), spread.merge);
}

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
  if (!slot) return router.refuse(client, call, cross_slot);
  if (*slot != no_slot) {
    if (session.watched() == no_slot) return router.send_to(client, call, {*slot});
    // What follows a WATCH must be at least as new as it.
    Call fresh = call;
    fresh.options = {true, call.options.stale};
    return router.send_to(client, fresh, {*slot});
  }
  if (call.spec->name == "scan") return scan_cluster(router, client, call);
  if (const Spread* spread = find_spread(call)) return fan_out(router, client, call, *spread);
  // Most commands have their key first. If this one does not, Redis redirects it.
  if (call.kind == Kind::unknown && call.args.size() > 1)
    return router.send_to(client, call, {upstream::slot_of(call.args[1])});
  return router.send_to(client, call, {});
}

std::optional<Slot> common_slot(const command::Keys& keys) {
  if (keys.empty()) return no_slot;
  const Slot slot = upstream::slot_of(keys[0]);
  for (std::size_t i = 1; i < keys.size(); ++i) {
    if (upstream::slot_of(keys[i]) != slot) return std::nullopt;
  }
  return slot;
}

bool spans_cluster(const Call& call) {
  return call.spec->name == "scan" || find_spread(call) != nullptr;
}

}  // namespace nearside::core
