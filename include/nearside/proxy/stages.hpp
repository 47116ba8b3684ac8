// The ordered list of stages, and which of them concern the keys under each rule.
#pragma once

#include "nearside/proxy/stage.hpp"

namespace nearside::core {

class Stages final : public JobGate {
 public:
  // A bit for each stage in the list.
  using Mask = std::uint32_t;
  // What becomes of a command that has passed them all.
  using Finish = std::function<Step(Client&, const command::Call&)>;

  Stages(const config::Rules& rules, FollowUps& follow_ups, Finish finish);

  // The stages must stay until the loop has stopped.
  void set(std::vector<Stage*> list);
  // Asks each stage again what it is interested in.
  void reconsider();

  // From the stage at `first` on.
  Step run(Client& client, const command::Call& call, std::size_t first = 0);
  bool act_in_transaction(const command::Call& call) const;
  bool need_whole(const command::Call& call) const;
  net::Async<> before_job(Job& job, const Job::Commands* commands) override;
  std::span<const Mask> of_hits() const { return of_hits_.by_rule; }

 private:
  friend class Next;

  // The stages that have one kind of interest.
  struct Interested {
    std::vector<Mask> by_rule;
    Mask in_all = 0;  // rules
    Mask in_any = 0;
  };

  Interested find_interested(Interests interest) const;
  Mask concerned_with(const command::Call& call) const;

  const config::Rules& rules_;
  FollowUps& follow_ups_;
  Finish finish_;
  std::vector<Stage*> list_;
  Interested of_hits_;
  Interested of_reads_;
  Interested of_writes_;
  Interested of_deletes_;
  Mask of_other_ = 0;
  Mask of_jobs_ = 0;
};

}  // namespace nearside::core
