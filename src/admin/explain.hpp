// The commands that show what the caller's user does, and what is slow or large.
#pragma once

#include "nearside/proxy/proxy.hpp"

namespace nearside::admin {

core::Step run_hot_keys(core::Proxy& proxy, core::Client& client, const command::Call& call);
core::Step run_big_keys(core::Proxy& proxy, core::Client& client, const command::Call& call);
core::Step run_prefixes(core::Proxy& proxy, core::Client& client, const command::Call& call);
core::Step run_slow_log(core::Proxy& proxy, core::Client& client, const command::Call& call);
core::Step run_advice(core::Proxy& proxy, core::Client& client, const command::Call& call);

}  // namespace nearside::admin
