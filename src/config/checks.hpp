// What must hold between settings, and what in one looks like a mistake.
#pragma once

#include "nearside/config/settings.hpp"

namespace nearside::config {

// Throws Error, or gives warnings.
std::vector<std::string> check_settings(const Settings& settings);

// Values are taken literally. These warn of one that looks as if something else was meant. A
// setting's value is never repeated: it may be a secret.
std::optional<std::string> doubt_setting(std::string_view name, std::string_view value);
std::optional<std::string> doubt_prefix(std::string_view name, std::string_view prefix);

}  // namespace nearside::config
