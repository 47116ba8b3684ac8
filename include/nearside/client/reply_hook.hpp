// Lets another module see a command's reply, and do more, before the client gets it.
#pragma once

#include <functional>

#include "nearside/client/client.hpp"

namespace nearside::core {

// It gets the duty to answer, and what the client would have been sent. It is called even if the
// client has turned its replies off, or has left.
using ReplyHook = std::function<void(Reply reply, std::string_view outcome)>;

// `run` runs the current command. It waits for the client's earlier commands, and later ones wait
// for the hook's answer.
Step run_then(Client& client, const std::function<Step()>& run, ReplyHook hook);

}  // namespace nearside::core
