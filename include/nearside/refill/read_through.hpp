// The stage for GET and MGET under a rule with a loader or a fallback_prefix. The read goes on as
// it is, so Redis decides whether the caller may have the keys. Only its nils are then looked into.
#pragma once

#include "leases.hpp"
#include "loaders.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/refill/fallback.hpp"

namespace nearside::refill {

class ReadThrough final : public core::Stage {
 public:
  ReadThrough(core::Proxy& proxy, Leases& leases, Fallback& fallback, values::Values& values);

  core::Interests interest_in(const config::Rule& rule) const override;
  core::Step run(core::Client& client, const command::Call& call, core::Next next) override;
  bool acts_in_transaction(const command::Call& /*call*/) const override { return false; }

 private:
  struct Read {
    Strings keys;
    bool is_mget;
    bool may_load;  // CACHE.GET with an option calls no loader
  };
  struct Gaps;

  void fill_gaps(core::Reply reply, std::string_view outcome, const Read& read);
  net::Async<> work_on(core::Job& job, Gaps& gaps);
  net::Async<std::optional<std::string>> resolve(core::Job& job, const std::string& key,
                                                 const Gaps& gaps);
  net::Async<Loaded> load(core::Job& job, const std::string& key, const std::string& token);
  net::Async<std::string> fall_back_on_copy(core::Job& job, const std::string& key,
                                            std::string error);
  void refresh_if_due(core::Client& client, const cache::Entry& entry);
  void refresh(const core::Session& session, LeaseRequest request);

  core::Proxy& proxy_;
  Leases& leases_;
  Fallback& fallback_;
  values::Values& values_;
  Counter loads_;
  Counter load_errors_;
  Loaders loaders_;
  std::size_t refreshes_ = 0;
  core::Jobs jobs_;
};

}  // namespace nearside::refill
