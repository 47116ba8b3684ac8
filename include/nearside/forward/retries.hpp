// A client's commands that must be sent again. They go in the client's order, once all its other
// commands are answered, and no new command starts until they are through.
#pragma once

#include <map>

#include "nearside/client/client.hpp"
#include "nearside/forward/forwarded_command.hpp"
#include "nearside/forward/forwarder.hpp"

namespace nearside::core {

class Retries final : public Work {
 public:
  Retries(Client& client, Forwarder& forwarder) : client_(client), forwarder_(forwarder) {}
  // They are made when they are first needed.
  static Retries& of(Client& client, Forwarder& forwarder);

  void add(ForwardedCommand forwarded, Duration delay);

  // For when a later write may have run: sent again, a read would see it.
  void give_up_interrupted_reads();

  // Sends what can go. True when nothing is left to wait for.
  bool advance() override;

 private:
  ForwardedCommand::Way choose_way() const;
  bool settle_doubts();

  Client& client_;
  Forwarder& forwarder_;
  std::map<std::uint64_t, ForwardedCommand> queue_;  // by the reply's number
  Time not_before_ = long_ago;
  bool has_resent_ = false;
};

}  // namespace nearside::core
