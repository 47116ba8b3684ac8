// Wires the process together and runs it.
#pragma once

#include "nearside/app/sidecar.hpp"

namespace nearside::app {

// Returns the exit code, after SIGINT or SIGTERM. Throws if it cannot start.
int serve(config::Settings settings, config::Sources sources);

// Asks a running Nearside's /healthz, and returns the exit code. Throws config::Error.
int probe(const config::Settings& settings);

// Connects to Redis and prints what it finds. Returns 0 if caching will work, and 1 if not.
int diagnose(config::Settings settings);

}  // namespace nearside::app
