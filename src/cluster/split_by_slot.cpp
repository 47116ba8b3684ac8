
#include "merge.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/resp/writer.hpp"
#include "split.hpp"

namespace nearside::core {

bool is_split_by_slot(const Client& client, const command::Call& call) {
  constexpr auto names =
      std::to_array<std::string_view>({"del", "exists", "mget", "mset", "touch", "unlink"});
  return call.keys.size() > 1 && !common_slot(call.keys) &&
         std::ranges::count(names, call.spec->name) > 0 &&
         client.session().transaction() == nullptr && !is_resp2_subscriber(client);
}

Step split_by_slot(Router& router, Client& client, const command::Call& call, RunPart run) {
  const bool is_mset = call.spec->name == "mset";
  const bool is_mget = call.kind == command::Kind::mget;
  if (is_mset && call.args.size() % 2 == 0)
    return router.refuse(client, call, "ERR wrong number of arguments for 'mset' command");
  if (is_mget && client.session().watched() == upstream::no_slot) {
    if (const auto step = router.reads().serve_cached_mget(client, call)) return *step;
  }

  std::map<upstream::Slot, std::size_t> piece_of_slot;
  std::vector<std::vector<std::string_view>> commands;
  std::vector<std::size_t> piece_of_key;
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    const auto [found, is_new] =
        piece_of_slot.try_emplace(upstream::slot_of(call.keys[i]), commands.size());
    if (is_new) commands.push_back({call.args[0]});
    std::vector<std::string_view>& command = commands[found->second];
    command.push_back(call.keys[i]);
    if (is_mset) command.push_back(call.args[2 * i + 2]);
    piece_of_key.push_back(found->second);
  }

  std::vector<Piece> pieces;
  pieces.reserve(commands.size());
  for (const auto& command : commands) pieces.push_back({resp::command(command)});
  Merge merge = is_mset ? merge_same : merge_sum;
  if (is_mget) merge = std::bind_front(merge_values, std::move(piece_of_key));
  return split_with(std::move(run), client, std::move(pieces), std::move(merge));
}

}  // namespace nearside::core
