// A short cut for the commonest case: GETs that hit, from a client with nothing else going on. It
// skips classify(), dispatch() and routing, none of which would have anything to decide.
#pragma once

#include "nearside/proxy/client.hpp"

namespace nearside::proxy {

// Answers such GETs at the start of the client's lookahead(), and takes them from it. It stops at
// the first command that needs anything more, or after one batch. Gives the number answered.
std::size_t serve_plain_hits(Client& client);

}  // namespace nearside::proxy
