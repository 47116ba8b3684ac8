#include <map>

#include "merge.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/resp/writer.hpp"
#include "split.hpp"

namespace nearside::core {
namespace {

bool is_one_of(const command::Call& call, std::initializer_list<std::string_view> names) {
  return std::ranges::count(names, call.spec->name) > 0;
}

Merge merge_for(const command::Call& call, std::vector<std::size_t> piece_of_key) {
  if (is_one_of(call, {"mget", "json.mget"}))
    return std::bind_front(merge_values, std::move(piece_of_key));
  if (is_one_of(call, {"mset", "eval"})) return merge_same;
  if (call.spec->name == "sunion") return merge_union;
  if (call.spec->name == "sinter") return merge_intersection;
  return call.spec->name == "sdiff" ? merge_difference : merge_sum;
}

// To a command that has its name and keys. Each key has an equal share of the other arguments.
void add_script(const command::Call& call, const std::vector<std::size_t>& piece_of_key,
                std::size_t piece, std::string_view count, std::vector<std::string_view>& command) {
  command.insert(command.begin() + 1, {call.args[1], count});
  const resp::Args values = call.args.subspan(3 + call.keys.size());
  const std::size_t share = values.size() / call.keys.size();
  for (std::size_t i = 0; i < values.size(); ++i) {
    if (piece_of_key[i / share] == piece) command.push_back(values[i]);
  }
}

}  // namespace

bool is_merged_here(const command::Call& call) {
  return is_one_of(call, {"sunion", "sinter", "sdiff", "json.mget"});
}

bool can_split(const Router& router, const command::Call& call) {
  // A script that is not opaque stands for an MSET with TTLs.
  const bool is_own_script = call.spec->name == "eval" && !call.has(command::flag::opaque);
  return is_one_of(call, {"del", "exists", "mget", "mset", "touch", "unlink"}) || is_own_script ||
         (splits_all(router) && is_merged_here(call));
}

bool pops_first(const command::Call& call) {
  return is_one_of(
      call, {"blpop", "brpop", "bzpopmin", "bzpopmax", "blmpop", "bzmpop", "lmpop", "zmpop"});
}

bool is_split_by_slot(const Router& router, const Client& client, const command::Call& call) {
  return call.keys.size() > 1 && !common_slot(call.keys) && can_split(router, call) &&
         client.session().transaction() == nullptr && !is_resp2_subscriber(client);
}

SplitCommand plan_split(const command::Call& call) {
  const std::string_view name = call.spec->name;
  std::map<upstream::Slot, std::size_t> piece_of_slot;
  std::vector<std::vector<std::string_view>> commands;
  std::vector<std::size_t> piece_of_key;
  SplitCommand plan;
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    const upstream::Slot slot = upstream::slot_of(call.keys[i]);
    const auto [found, is_new] = piece_of_slot.try_emplace(slot, commands.size());
    // Each key that is to be taken from the first one's slot is read on its own.
    if (is_new || (name == "sdiff" && found->second != 0)) {
      found->second = commands.size();
      commands.push_back({call.args[0]});
      plan.pieces.push_back({"", {slot}});
    }
    std::vector<std::string_view>& command = commands[found->second];
    command.push_back(call.keys[i]);
    if (name == "mset") command.push_back(call.args[2 * i + 2]);
    piece_of_key.push_back(found->second);
  }
  for (std::size_t i = 0; i < commands.size(); ++i) {
    if (name == "json.mget") commands[i].push_back(call.args.back());
    const std::string count = std::to_string(commands[i].size() - 1);
    if (name == "eval") add_script(call, piece_of_key, i, count, commands[i]);
    plan.pieces[i].request = resp::command(commands[i]);
  }
  plan.merge = merge_for(call, std::move(piece_of_key));
  return plan;
}

Step split_by_slot(Router& router, Client& client, const command::Call& call, RunPart run) {
  if (is_odd_mset(call)) return router.refuse(client, call, odd_mset);
  const Session& session = client.session();
  if (call.kind == command::Kind::mget && session.watched() == upstream::no_slot &&
      !session.is_tracking()) {
    if (const auto step = router.reads().serve_cached_mget(client, call)) return *step;
  }
  SplitCommand plan = plan_split(call);
  return split_with(std::move(run), client, std::move(plan.pieces), std::move(plan.merge));
}

}  // namespace nearside::core
