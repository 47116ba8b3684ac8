// A client's commands that must be sent again. They go in the client's order, once all its other
// commands are answered, and no new command starts until they are through.
#pragma once

#include <map>

#include "errand.hpp"

namespace nearside::proxy {

class Retries {
 public:
  explicit Retries(Client& client) : client_(client) {}

  void add(Errand errand, Duration delay);

  // For when a later write may have run: sent again, a read would see it.
  void give_up_interrupted_reads();

  // Sends what can go. True when nothing is left to wait for.
  bool advance();

 private:
  Client& client_;
  std::map<Reply::Place, Errand> queue_;
  Time not_before_ = long_ago;
  bool has_resent_ = false;
};

}  // namespace nearside::proxy
