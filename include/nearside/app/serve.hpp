// Wires the process together and runs it.
#pragma once

#include <optional>

#include "nearside/config/settings.hpp"
#include "nearside/net/tls.hpp"

namespace nearside::app {

// Checks all TLS files, and gives the listener's context if it has one. Throws config::Error.
std::optional<net::TlsContext> load_certificates(const config::Settings& settings);

// Returns the exit code, after SIGINT or SIGTERM. Throws if it cannot start.
int serve(config::Settings settings);

}  // namespace nearside::app
