// Passes a large reply on to its clients as it arrives.
#pragma once

#include <optional>
#include <vector>

#include "nearside/client/reply.hpp"
#include "nearside/resp/pieces.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

class Relay : public upstream::Pieces {
 public:
  Relay() : Pieces(std::string(resp::ok)) {}
  ~Relay() override;

  // `downgrade` is for a RESP2 client of a reply that comes in RESP3.
  void add(std::shared_ptr<ReplyStream> stream, std::optional<resp::PieceDowngrade> downgrade = {});
  void take(std::string_view piece, bool is_last) override;

 private:
  struct Reader {
    std::shared_ptr<ReplyStream> stream;
    std::optional<resp::PieceDowngrade> downgrade;
  };

  std::vector<Reader> readers_;
};

}  // namespace nearside::core
