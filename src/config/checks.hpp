// What must hold between settings.
#pragma once

#include "nearside/config/settings.hpp"

namespace nearside::config {

// Throws Error, or gives warnings.
std::vector<std::string> check_settings(const Settings& settings);

}  // namespace nearside::config
