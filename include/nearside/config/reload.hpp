// What a running process can take over from new settings.
#pragma once

#include "nearside/config/settings.hpp"

namespace nearside::config {

// Puts back into `next` what cannot change without a restart, and gives those settings' names.
// Throws Error if the mixture is not valid.
std::vector<std::string> keep_fixed_settings(const Settings& running, Settings& next);

}  // namespace nearside::config
