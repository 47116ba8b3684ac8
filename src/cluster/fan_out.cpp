// Commands that are about all the data or all the servers, and so go to each node.
#include "merge.hpp"
#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "scan.hpp"
#include "split.hpp"

namespace nearside::core {
namespace {

using command::Call;
using command::Kind;
using upstream::no_slot;

enum class Reach : std::uint8_t {
  primaries,
  all_nodes,   // the replicas too, which do not inherit it from their primary
  live_nodes,  // the same, without primaries that are down
  refused,     // it is about one server, and Nearside cannot know which is meant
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
    {"script", "show", Reach::primaries, merge_any},
    {"function", "load", Reach::primaries, merge_same},
    {"function", "delete", Reach::primaries, merge_same},
    {"function", "flush", Reach::primaries, merge_same},
    {"function", "restore", Reach::primaries, merge_same},
    {"function", "kill", Reach::primaries, merge_any},
    {"pubsub", "channels", Reach::live_nodes, merge_union},
    {"pubsub", "numsub", Reach::live_nodes, merge_sum},
    {"pubsub", "numpat", Reach::live_nodes, merge_sum},
    {"slowlog", "get", Reach::live_nodes, nullptr},
    {"slowlog", "len", Reach::live_nodes, merge_sum},
    {"slowlog", "reset", Reach::all_nodes, merge_same},
    {"commandlog", "get", Reach::live_nodes, nullptr},
    {"commandlog", "len", Reach::live_nodes, merge_sum},
    {"commandlog", "reset", Reach::all_nodes, merge_same},
    {"hotkeys", "start", Reach::primaries, nullptr},
    {"hotkeys", "get", Reach::primaries, nullptr},
    {"hotkeys", "stop", Reach::primaries, merge_random},
    {"hotkeys", "reset", Reach::primaries, merge_same},
    {"himport", "prepare", Reach::primaries, merge_same},
    {"himport", "discard", Reach::primaries, merge_most},
    {"himport", "discardall", Reach::primaries, merge_most},
    {"pubsub", "shardchannels", Reach::primaries, merge_shard_channels},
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
    {"trimslots", "", Reach::refused, nullptr},
    {"sync", "", Reach::refused, nullptr},
    {"psync", "", Reach::refused, nullptr},
    {"replconf", "", Reach::refused, nullptr},
    {"script", "debug", Reach::refused, nullptr},
});
// clang-format on

bool is_live(const upstream::Node& node) {
  return node.is_available() && !node.is_failing();
}

std::optional<Spread> spread_as_described(const Call& call) {
  const auto [nodes, merge] = call.spec->spread;
  if (nodes == command::Spread::Nodes::one || !call.keys.empty()) return std::nullopt;
  // In the order of Spread::Merge.
  constexpr std::array merges{merge_lists, merge_same,  merge_any,
                              merge_sum,   merge_least, merge_most};
  return Spread{"", "", nodes == command::Spread::Nodes::all ? Reach::all_nodes : Reach::primaries,
                merges[static_cast<std::size_t>(merge)]};
}

// The table would not know the parts.
Step send_as_described(Router& router, Client& client, const Call& call, std::vector<Piece> pieces,
                       Merge merge) {
  const std::size_t parts = pieces.size();
  auto run = [&router, &client, spec = *call.spec, pieces = std::move(pieces)](std::size_t index) {
    const auto& [request, target] = pieces[index];
    const auto args = resp::split_request(request);
    return router.send_to(client, command::classify_as(spec, args, request), target);
  };
  return split_into(parts, std::move(run), Pace::together, client, std::move(merge));
}

std::optional<Spread> find_spread(const Call& call) {
  if (call.kind == Kind::unknown) return spread_as_described(call);
  const auto found = std::ranges::find_if(spreads, [&](const Spread& spread) {
    return is_word(call.args[0], spread.command) &&
           (spread.subcommand.empty() ||
            (call.args.size() > 1 && is_word(call.args[1], spread.subcommand)));
  });
  return found == spreads.end() ? std::nullopt : std::optional(*found);
}

}  // namespace

Step fan_out(Router& router, Client& client, const Call& call) {
  const Spread spread = find_spread(call).value_or(Spread{"", "", Reach::refused, nullptr});
  const upstream::Topology& topology = router.topology();
  if (spread.reach == Reach::refused) {
    return router.refuse(
        client, call,
        "ERR nearside: on a Cluster, send this command straight to the node that it is for");
  }
  if (!topology.knows_all_primaries()) return router.refuse(client, call, unknown_primaries);
  if (!client.is_idle()) return Step::wait;
  const auto slot = spread.command == "keys" ? slot_of_pattern(router, client, call) : no_slot;
  if (!slot) return Step::wait;
  if (*slot != no_slot)
    return router.send_to(client, call, {no_slot, topology.primary(*slot).shared_from_this()});

  std::vector<Piece> pieces;
  const auto add = [&](upstream::Node* node) {
    pieces.push_back({std::string(call.bytes), {no_slot, node->shared_from_this(), true}});
  };
  for (upstream::Node* primary : topology.primaries()) {
    if (spread.reach != Reach::live_nodes || primary == &topology.home() || is_live(*primary))
      add(primary);
    if (spread.reach == Reach::primaries) continue;
    for (upstream::Node* replica : primary->replicas) {
      if (is_live(*replica)) add(replica);
    }
  }
  if (call.kind == Kind::unknown)
    return send_as_described(router, client, call, std::move(pieces), spread.merge);
  if (spread.merge != nullptr) return split(router, client, std::move(pieces), spread.merge);
  if (spread.command == "hotkeys") return run_hot_keys(router, client, call, std::move(pieces));
  const std::int64_t most = call.args.size() > 2 ? parse_integer(call.args[2]).value_or(0) : 10;
  return split(router, client, std::move(pieces), std::bind_front(merge_slow_logs, most));
}

bool spans_cluster(const Call& call) {
  return call.spec->name == "scan" || find_spread(call).has_value();
}

// Clients send INFO as they connect, so a primary that is down is left out, and not waited for.
Step ask_all_for_info(Router& router, Client& client, const Call& call,
                      std::function<void(std::string, Buffer&)> finish) {
  upstream::Node& home = router.topology().home();
  std::vector<std::shared_ptr<upstream::Node>> nodes{home.shared_from_this()};
  for (upstream::Node* node : router.topology().primaries()) {
    if (node != &home && is_live(*node) && !node->is_silent())
      nodes.push_back(node->shared_from_this());
  }
  const auto ask = [&router, &client, nodes, request = std::string(call.bytes)](std::size_t index) {
    return router.forwarder().send_control(client, {.request = request, .node = nodes[index]});
  };
  const auto merge = [finish = std::move(finish)](const Replies& replies, Buffer& out) {
    std::vector<std::string_view> texts;
    for (const std::string& reply : replies) {
      if (!resp::is_error(reply)) texts.push_back(resp::text_of(reply));
    }
    texts.empty() ? out.append(replies[0]) : finish(sum_info(texts), out);
  };
  return split_into(nodes.size(), ask, Pace::together, client, merge);
}

}  // namespace nearside::core
