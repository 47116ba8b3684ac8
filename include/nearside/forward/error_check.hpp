// Finds out whether an error that a script or a module may have made up is the server's own word.
//
// The server refuses a command before it runs it, by its keys alone. So it gives a harmless command
// on the same keys the same refusal.
#pragma once

#include <memory>

#include "nearside/net/promise.hpp"
#include "nearside/upstream/identity.hpp"
#include "nearside/upstream/slot.hpp"

namespace nearside::core {

class Forwarder;

struct ErrorCheck {
  struct Doubt {
    std::string_view request;
    std::string_view error;
    upstream::Slot slot;  // that the request was sent for
    upstream::Node& from;
    bool on_replica;
    bool is_asking;
    bool passed_ahead;  // a question just ahead of the request was not refused
  };

  struct Question {
    std::string bytes;
    std::size_t keys = 0;
    bool may_be_refused = false;  // to a user who may run the request
  };

  // The harmless command, to be sent just ahead of the request. It has no keys if there is none.
  static Question question_ahead(std::string_view request, upstream::Slot slot,
                                 const upstream::Identity& identity);

  // Asks now, about an error that has come. Null if it cannot be the server's.
  static std::shared_ptr<ErrorCheck> ask(Forwarder& forwarder, upstream::Identity& identity,
                                         int database, const Doubt& doubt);

  // What the server has refused the request with, by the answer to that. Empty if nothing.
  std::string confirmed_error() const;

  // By a reply to the question ahead. Then the slot was not moving away yet, and the question says
  // nothing about a later redirect.
  bool finds_keys_missing(std::string_view reply) const;

  net::Promise<std::string> answer;  // empty if none has come
  std::string error = {};            // empty if the question went just ahead of the request
  std::shared_ptr<upstream::Node> node = {};  // that gave the error
  bool asks_target = false;                   // the question went to where an ASK points
  std::size_t keys_ahead = 0;
};

}  // namespace nearside::core
