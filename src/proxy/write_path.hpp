// Sends a write, or any other command that the cache has no part in, down a lane.
#pragma once

#include "errand.hpp"
#include "routing.hpp"

namespace nearside::proxy {

void forward(Client& client, const Way& way, const command::Call& call,
             const ReadOptions& options = {});
void forward(Errand errand, upstream::Lane& lane);

}  // namespace nearside::proxy
