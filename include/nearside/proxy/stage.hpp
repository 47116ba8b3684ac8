// How a feature joins the way of a request. app/features.cpp lists the stages in their order.
#pragma once

#include "nearside/jobs/follow_ups.hpp"

namespace nearside::core {

// The kinds of work that a stage may want to see, for the keys under one rule.
using Interests = std::uint8_t;
namespace interest {
inline constexpr Interests hits = 1 << 0;  // without it, a read that hits may pass the stage by
inline constexpr Interests reads = 1 << 1;
inline constexpr Interests writes = 1 << 2;   // other than deletes
inline constexpr Interests deletes = 1 << 3;  // DEL and UNLINK
// These two may be about any key, so it is enough that one rule asks for them.
inline constexpr Interests other = 1 << 4;  // scripts, MULTI, SCAN, unknown commands and so on
inline constexpr Interests jobs = 1 << 5;   // Nearside's own commands
}  // namespace interest

class Stages;

// The stages behind this one, and then Redis.
class Next {
 public:
  Next(Stages& stages, Client& client, std::size_t first)
      : stages_(&stages), client_(&client), first_(first) {}

  // The call may differ from the one that the stage was given.
  Step operator()(const command::Call& call) const;
  // The same, but the hook gets the reply. It first waits for the client's earlier commands.
  Step then(const command::Call& call, ReplyHook hook) const;
  // The same, for work that must also be done if the command is part of a transaction.
  Step then(const command::Call& call, FollowUp& follow_up, std::vector<std::string> keys) const;

 private:
  Stages* stages_;
  Client* client_;
  std::size_t first_;
};

class Stage {
 public:
  // Asked for each rule when the settings are loaded, and again after Stages::reconsider().
  virtual Interests interest_in(const config::Rule& rule) const = 0;
  // Answers the command, makes it wait, or gives it to `next`. It runs again after each wait, its
  // own or a later stage's, so it must be safe to repeat.
  virtual Step run(Client& client, const command::Call& call, Next next) = 0;

  // If false for all its commands, a transaction may go to Redis in one piece behind its MULTI.
  virtual bool acts_in_transaction(const command::Call& /*call*/) const { return true; }
  // Asked about an unfinished call. If false, run() gets it so. One that hides keys has none, and
  // flag::any_key.
  virtual bool needs_whole(const command::Call& /*call*/) const { return true; }
  // With interest::jobs. See JobGate.
  virtual net::Async<> before_job(Job& /*job*/, const Job::Commands* /*commands*/) { co_return; }

 protected:
  ~Stage() = default;
};

// Those of the keys whose rule passes the test.
template <typename Test>
std::vector<std::string> keys_where(const config::Rules& rules, const command::Keys& keys,
                                    Test test) {
  std::vector<std::string> found;
  for (std::size_t i = 0; i < keys.size(); ++i) {
    if (std::invoke(test, rules.match(keys[i]))) found.emplace_back(keys[i]);
  }
  return found;
}

}  // namespace nearside::core
