// Answers that come from this process, and not from Redis or the cache.
#pragma once

#include <functional>

#include "nearside/command/call.hpp"
#include "nearside/proxy/client.hpp"

namespace nearside::proxy {

// Answers a command from this process, in its turn, if the client has the login that Redis asks
// for.
Step answer_locally(Client& client, const command::Call& call, std::function<void(Buffer&)> write);

// Does a slice of some work. When it is all done, it writes the reply and returns true.
using Slice = std::function<bool(Buffer&)>;

// As answer_locally(), for work that would hold the loop if it were done at once.
Step answer_in_slices(Client& client, const command::Call& call, Slice slice);

// Answers with an error, which aborts the client's transaction as one of Redis's own would.
Step refuse(Client& client, const command::Call& call, std::string_view error);

}  // namespace nearside::proxy
