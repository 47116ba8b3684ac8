// Lets another module see a command's reply, and do more, before the client hears of it.
#pragma once

#include <functional>

#include "nearside/base/buffer.hpp"
#include "nearside/proxy/reply.hpp"

namespace nearside::proxy {

struct Sequel {
  // Gets the duty to answer, and what the client would have been sent.
  using Then = std::function<void(Reply reply, std::string_view outcome)>;

  Then then;
  bool skips_reply = false;  // under CLIENT REPLY SKIP
  Buffer outcome;
};

}  // namespace nearside::proxy
