// The stage for `compress` and `encrypt`. It puts values into envelopes and takes them out. Large
// ones go to a worker.
//
// A cached reply starts as Redis gave it, and is replaced by its plain form when it is first
// opened. One whose plain form looks like an envelope is left alone, so nothing is ever opened
// twice.
#pragma once

#include "nearside/net/worker.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::values {

// Why the command would give a wrong answer, or store plain text; empty if it would not.
std::string_view find_objection(const config::Rules& rules, const command::Call& call);

class Values final : public core::Stage, private core::FollowUp {
 public:
  explicit Values(core::Proxy& proxy);

  core::Interests interest_in(const config::Rule& rule) const override;
  core::Step run(core::Client& client, const command::Call& call, core::Next next) override;
  bool acts_in_transaction(const command::Call& call) const override;
  bool needs_whole(const command::Call& call) const override;

  // For jobs, which read and write values as they are stored.
  net::Async<std::string> seal(core::Job& job, std::string key, std::string value);
  net::Async<std::string> open(core::Job& job, std::string key,
                               std::string stored);  // throws JobError
  bool is_sealed(std::string_view key, std::string_view frame) const;

 private:
  core::Step read(core::Client& client, const command::Call& call, core::Next next);
  core::Step write(core::Client& client, const command::Call& call, core::Next next);
  bool is_needed_for(const core::Outcome& outcome) const override;
  net::Async<> follow_up(core::Job& job, std::span<core::Outcome> outcomes) override;
  net::Async<std::string> open_reply(core::Job& job, const core::Outcome& outcome);
  std::optional<std::string> open_now(std::string_view key, std::string_view frame) const;
  void cache_plain(const core::Job& job, const std::string& key, std::string_view stored,
                   std::string_view plain);

  core::Proxy& proxy_;
  Counter unreadable_;
  net::Worker worker_;
  core::Jobs jobs_;
};

}  // namespace nearside::values
