// Takes each request from its client, through the stages, to the code that answers or forwards it.
#pragma once

#include "nearside/commands/connection_commands.hpp"
#include "nearside/jobs/follow_ups.hpp"
#include "nearside/proxy/added_commands.hpp"
#include "nearside/proxy/learned_commands.hpp"
#include "nearside/proxy/stages.hpp"
#include "nearside/proxy/tracer.hpp"

namespace nearside::core {

class Dispatcher final : public Handler {
 public:
  Dispatcher(Router& router, upstream::Identities& identities,
             ConnectionCommands& connection_commands, FollowUps& follow_ups, Tracer& tracer);

  Stages& stages() { return stages_; }
  AddedCommands& added_commands() { return added_; }
  Rights& rights() { return rights_; }

  Session make_session() override;
  std::unique_ptr<HeldConnections> make_connections(Client& client) override;
  std::size_t serve_hits(Client& client, std::size_t most) override;
  std::size_t prefetch(std::string_view input) override;
  Step run(Client& client, const resp::Request& request) override;
  std::optional<Step> run_head(Client& client, const resp::Request& head,
                               const resp::Unfinished& unfinished) override;
  void on_reply(const Client& client, ReplyQueue::Ticket ticket, std::string_view reply) override;
  void recheck_login(Client& client) override;

 private:
  command::Call classify(const resp::Request& request) const;
  std::optional<command::Call> prepare_streaming(const Client& client, command::Call call) const;
  std::optional<Step> check_login(Client& client, const command::Call& call);
  std::optional<Step> check_rights(Client& client, const command::Call& call);
  upstream::Lane* first_lane(upstream::Identity& identity) const;  // null until Redis is reached
  bool settle_doubt(Client& client, const command::Call& call);
  Step start(Client& client, const command::Call& call);
  Step finish(Client& client, const command::Call& call);

  Router& router_;
  upstream::Identities& identities_;
  ConnectionCommands& connection_commands_;
  FollowUps& follow_ups_;
  Tracer& tracer_;
  AddedCommands added_;
  Rights rights_;
  LearnedCommands learned_;
  Stages stages_;
};

}  // namespace nearside::core
