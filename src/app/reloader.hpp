// Reads the settings again and applies them: for SIGHUP and CACHE.CONFIG, and when the file of a
// secret or a certificate changes.
#pragma once

#include "file_watcher.hpp"
#include "nearside/app/sidecar.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::app {

class Reloader {
 public:
  // `settings` and `certificates` are those in force, and are changed in place. `applied` gets the
  // settings from before, and whether the cache has started afresh.
  using Applied = std::function<void(const config::Settings& before, bool is_cache_new)>;
  Reloader(core::Proxy& proxy, config::Sources sources, config::Settings& settings,
           Certificates& certificates, Applied applied);
  Reloader(const Reloader&) = delete;
  Reloader& operator=(const Reloader&) = delete;

  // Gives the reply to CACHE.CONFIG RELOAD. After an error, nothing has changed.
  std::string reload();

 private:
  std::string apply(const config::Sources& sources);
  void watch_files();
  core::Step run_command(core::Client& client, const command::Call& call);

  core::Step run_mode(core::Client& client, const command::Call& call);
  std::string switch_mode(config::Mode mode);  // gives the reply

  core::Proxy& proxy_;
  config::Mode asked_mode_ = config::Mode::serve;  // by CACHE.MODE
  config::Mode checked_mode_ = asked_mode_;        // the same, by a client whose right is known
  config::Sources sources_;
  config::Settings& settings_;
  Certificates& certificates_;
  Applied applied_;
  Counter reloads_;
  Counter failures_;
  FileWatcher watcher_;
};

}  // namespace nearside::app
