// One command that runs as several, on a Cluster. Each part is routed like a command of its own,
// and their replies are merged into one.
#pragma once

#include <functional>

#include "errand.hpp"

namespace nearside::proxy {

// Gets the parts' replies, in the client's protocol.
using Merge = std::function<void(const std::vector<std::string>& replies, Buffer& out)>;

class Gather {
 public:
  Gather(Client& client, std::size_t parts, Merge merge, bool is_own);
  Gather(const Gather&) = delete;
  Gather& operator=(const Gather&) = delete;
  ~Gather();

  ReplyQueue::Ticket ticket() const { return ticket_; }
  bool is_muted() const { return muted_; }
  void set(std::size_t index, std::string_view reply);

 private:
  Client& client_;
  ReplyQueue::Ticket ticket_;
  bool muted_;
  Merge merge_;
  std::vector<std::string> replies_;
  std::size_t missing_;
};

class Split {
 public:
  struct Piece {
    std::string request;
    Target target;
  };

  Split(Client& client, std::vector<Piece> pieces, Merge merge, ReadOptions options, bool is_own);

  // Sends as many parts as it can. True when all are under way.
  bool advance();

 private:
  Client& client_;
  std::vector<Piece> pieces_;
  std::size_t next_ = 0;
  ReadOptions options_;
  std::shared_ptr<Gather> gather_;
};

// There must be at least one piece. With `is_own`, it is Nearside's command, not the client's.
Step split(Client& client, std::vector<Split::Piece> pieces, Merge merge, ReadOptions options = {},
           bool is_own = false);

}  // namespace nearside::proxy
