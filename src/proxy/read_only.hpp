// upstream.read_only.
#pragma once

#include "nearside/proxy/dispatch.hpp"

namespace nearside::proxy {

inline constexpr std::string_view read_only_error = "READONLY nearside: upstream.read_only is set";

// Refuses a write, and runs a script in its read-only form. Nothing if the call may go on as it is.
std::optional<Step> keep_read_only(Client& client, const command::Call& call);

}  // namespace nearside::proxy
