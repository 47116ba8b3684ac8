// What read commands say about a key that does not exist.
#pragma once

#include "nearside/command/call.hpp"

namespace nearside::command {

struct AbsentReply {
  void write(Buffer& out, resp::Protocol protocol) const;

  std::string_view frame;                 // in RESP3
  std::optional<std::size_t> times = {};  // if set, the reply is an array of this many frames
};

// Nothing unless the reply is certain, given that none of the call's keys exists.
std::optional<AbsentReply> reply_if_absent(const Call& call);

// The request's key, if Redis's reply shows that it does not exist.
std::optional<std::string_view> key_shown_absent(std::string_view request, std::string_view reply);

}  // namespace nearside::command
