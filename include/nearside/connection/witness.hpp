// Tells a slow Redis from a dead link. When a connection has been silent for a while, the witness
// asks the node about it on a new one.
#pragma once

#include <memory>

#include "nearside/connection/connection.hpp"

namespace nearside::upstream {

struct Opinion {
  enum class Verdict : std::uint8_t { none, slow, dead };

  Verdict verdict = Verdict::none;
  Time given = never;
};

class Witness {
 public:
  explicit Witness(Node& node);

  // The opinion is filled in later. It stays `none` if the witness gets no answer either.
  std::shared_ptr<const Opinion> ask_about(const Connection& silent);
  bool is_connected() const { return connection_ != nullptr; }

 private:
  Opinion::Verdict judge(const Query::Replies& replies, bool may_pause) const;

  Node& node_;
  std::unique_ptr<Connection> connection_;
  net::Timer closer_;
};

}  // namespace nearside::upstream
