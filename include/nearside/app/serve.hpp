// Wires the process together and runs it.
#pragma once

#include <optional>

#include "nearside/config/load.hpp"
#include "nearside/net/tls.hpp"

namespace nearside::app {

struct Certificates {
  std::optional<net::TlsContext> listener;
  std::optional<net::TlsContext> upstream;
};

// Checks all TLS files. Throws config::Error.
Certificates load_certificates(const config::Settings& settings);

// Returns the exit code, after SIGINT or SIGTERM. Throws if it cannot start.
int serve(config::Settings settings, config::Sources sources);

// Asks a running Nearside's /healthz, and returns the exit code. Throws config::Error.
int probe(const config::Settings& settings);

// Connects to Redis and prints what it finds. Returns 0 if caching will work, and 1 if not.
int diagnose(config::Settings settings);

}  // namespace nearside::app
