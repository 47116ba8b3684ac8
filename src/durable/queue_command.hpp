// CACHE.QUEUE, which lists the writes that are set aside, and sends one again or drops it.
#pragma once

#include "write_behind.hpp"

namespace nearside::durable {

// `write_behind` is null if it is off. `words` are the command's arguments.
net::Async<std::string> answer_queue_command(WriteBehind* write_behind, bool is_owner,
                                             resp::Protocol protocol,
                                             std::vector<std::string> words, core::Job& job);

}  // namespace nearside::durable
