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

// Answers the client's current command. There must be at least one piece, and each goes straight
// to its target.
Step split(Router& router, Client& client, std::vector<Piece> pieces, Merge merge);
// The same for a command of Nearside's own, whose reply the client does not get.
void split_unheard(Router& router, Client& client, std::vector<Piece> pieces, Merge merge);
// As split(), but `run` runs each piece.
Step split_with(RunPart run, Client& client, std::vector<Piece> pieces, Merge merge);

}  // namespace nearside::core
