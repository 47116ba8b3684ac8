// One command that runs as several, on a Cluster. Each part runs like a command of its own, and
// their replies are merged into one.
#pragma once

#include "nearside/cluster/cluster_routing.hpp"

namespace nearside::core {

// Gets the parts' replies, in the client's protocol.
using Merge = std::function<void(const std::vector<std::string>& replies, Buffer& out)>;

struct Piece {
  std::string request;
  Target target = {};
};

// A command with keys in several slots, as one for each slot.
struct SplitCommand {
  std::vector<Piece> pieces;
  Merge merge;
};
SplitCommand plan_split(const command::Call& call);  // for one that can_split()
bool is_merged_here(const command::Call& call);      // a read that only upstream.cross_slot splits

// Redis finds this fault only when it runs the command, and the parts would not have it.
inline bool is_odd_mset(const command::Call& call) {
  return call.spec->name == "mset" && call.args.size() % 2 == 0;
}
inline constexpr std::string_view odd_mset = "ERR wrong number of arguments for 'mset' command";

// Answers the client's current command. There must be at least one piece, and each goes straight
// to its target.
Step split(Router& router, Client& client, std::vector<Piece> pieces, Merge merge);
// The same for a command of Nearside's own, whose reply the client does not get.
void split_unheard(Router& router, Client& client, std::vector<Piece> pieces, Merge merge);
// As split(), but `run` runs each piece.
Step split_with(RunPart run, Client& client, std::vector<Piece> pieces, Merge merge);

// As split(), but `run` gets each part's number. In turn, a part waits for the one before, and
// after an error the rest do not run: their replies are empty.
enum class Pace : std::uint8_t { together, in_turn };
Step split_into(std::size_t parts, std::function<Step(std::size_t)> run, Pace pace, Client& client,
                Merge merge);

// For a command that spans_cluster(), other than SCAN.
Step fan_out(Router& router, Client& client, const command::Call& call);
// For HOTKEYS START and HOTKEYS GET, given as one piece for each primary.
Step run_hot_keys(Router& router, Client& client, const command::Call& call,
                  std::vector<Piece> pieces);

}  // namespace nearside::core
