// The part of the status page's data that names keys, and the rule for who may see names.
#pragma once

#include "nearside/proxy/proxy.hpp"

namespace nearside::telemetry {

// Members of a JSON object: hot_keys, big_keys, prefixes and slow.
std::string format_names(core::Proxy& proxy, bool is_from_this_machine);

}  // namespace nearside::telemetry
