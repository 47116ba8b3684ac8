// One Nearside on a loop: the core, the features, and its ports. It knows nothing of the process
// around it, such as signals.
#pragma once

#include "nearside/config/load.hpp"
#include "nearside/net/tls.hpp"

namespace nearside::net {
class Loop;
}
namespace nearside::core {
class Proxy;
}

namespace nearside::app {

struct Certificates {
  std::optional<net::TlsContext> listener;
  std::optional<net::TlsContext> upstream;
};

// Checks all TLS files. Throws config::Error.
Certificates load_certificates(const config::Settings& settings);

class Sidecar {
 public:
  // `sources` are read again at a reload. Throws if it cannot start.
  Sidecar(net::Loop& loop, config::Settings settings, config::Sources sources,
          Certificates certificates);
  ~Sidecar();

  // Runs the loop until that is stopped, and then stores what must outlive the process.
  void run();

  void reload();
  void begin_shutdown();  // it stops the loop when the clients have left

  core::Proxy& proxy();

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace nearside::app
