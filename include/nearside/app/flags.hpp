// The command line.
#pragma once

#include <variant>

#include "nearside/app/serve.hpp"
#include "nearside/config/load.hpp"

namespace nearside::app {

inline constexpr int exit_bad_settings = 2;

struct Flags {
  enum class Action : std::uint8_t { serve, check_config, print_config, probe, diagnose };
  Action action = Action::serve;
  config::Sources sources;  // without the environment
};

// The flags, or an exit code if there is nothing left to do, as after --help.
// Throws config::Error.
std::variant<Flags, int> parse_flags(int argc, const char* const* argv);

}  // namespace nearside::app
