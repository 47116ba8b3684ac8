// The stage for upstream.read_only. It refuses writes, and runs a script in its read-only form.
#pragma once

#include "nearside/proxy/stage.hpp"
#include "nearside/routing/router.hpp"

namespace nearside::rules {

class ReadOnly final : public core::Stage {
 public:
  explicit ReadOnly(core::Router& router) : router_(router) {}

  core::Interests interest_in(const config::Rule& rule) const override;
  core::Step run(core::Client& client, const command::Call& call, core::Next next) override;
  bool needs_whole(const command::Call& call) const override;
  net::Async<> before_job(core::Job& job, const core::Job::Commands* commands) override;

 private:
  core::Router& router_;
};

}  // namespace nearside::rules
