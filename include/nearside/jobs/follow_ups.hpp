// Work that is done after a command has run, and before its client is answered. In a transaction,
// the command runs at EXEC, and so its follow-up waits for that.
#pragma once

#include "nearside/client/reply_hook.hpp"
#include "nearside/jobs/job.hpp"
#include "nearside/jobs/jobs.hpp"

namespace nearside::core {

// A command that has run.
struct Outcome {
  std::string_view command;  // its name in the table
  std::vector<std::string> keys;
  std::string reply = {};  // in the client's protocol. A follow-up may replace it.
};

class FollowUp {
 public:
  virtual bool is_needed_for(const Outcome& outcome) const = 0;
  // The commands ran in the job's database. A JobError becomes the reply to each of them.
  virtual net::Async<> follow_up(Job& job, std::span<Outcome> outcomes) = 0;

 protected:
  ~FollowUp() = default;
};

class FollowUps {
 public:
  explicit FollowUps(const JobTools& tools) : tools_(tools), jobs_(tools) {}

  // The hook for a command that is to be followed up. Of several follow-ups in a transaction, the
  // one with the highest `rank` goes first.
  ReplyHook hook_for(FollowUp& follow_up, std::size_t rank, Outcome outcome);

  // These two are for an idle client. A SELECT decides the database of the commands behind it.
  static void note_select(Client& client, int database);
  Step run_exec(Client& client, const std::function<Step()>& run);

  static bool has_any(Client& client);

 private:
  void on_reply(Reply reply, FollowUp& follow_up, std::size_t rank, Outcome outcome);

  const JobTools& tools_;
  Jobs jobs_;
};

}  // namespace nearside::core
