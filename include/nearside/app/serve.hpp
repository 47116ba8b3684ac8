// Wires the process together and runs it.
#pragma once

#include "nearside/config/settings.hpp"

namespace nearside::app {

// Returns the exit code, after SIGINT or SIGTERM. Throws if it cannot start.
int serve(config::Settings settings);

}  // namespace nearside::app
