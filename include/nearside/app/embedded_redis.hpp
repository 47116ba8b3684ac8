// A private redis-server, for `--upstream embedded`. It keeps nothing on disk, listens only on a
// Unix socket in a directory of its own, and ends with this process, even if that is killed.
#pragma once

#include <sys/types.h>

#include <filesystem>
#include <optional>
#include <string>

#include "nearside/config/address.hpp"

namespace nearside::app {

class EmbeddedRedis {
 public:
  // Returns when the server accepts connections. Throws if it does not.
  EmbeddedRedis();
  EmbeddedRedis(const EmbeddedRedis&) = delete;
  EmbeddedRedis& operator=(const EmbeddedRedis&) = delete;
  ~EmbeddedRedis() { stop(); }

  config::Address address() const;

  // How the server ended, if it has.
  std::optional<std::string> poll_exit();

 private:
  void spawn();
  void wait_until_ready();
  void stop() noexcept;

  std::filesystem::path directory_;
  pid_t child_ = -1;
};

}  // namespace nearside::app
