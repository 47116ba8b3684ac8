#include "nearside/app/flags.hpp"

#include <CLI/CLI.hpp>
#include <absl/strings/str_join.h>

#include "nearside/base/text.hpp"
#include "nearside/base/version.hpp"
#include "nearside/config/error.hpp"

namespace nearside::app {

std::variant<Flags, int> parse_flags(int argc, const char* const* argv) {
  CLI::App app("A coherent caching proxy for Redis. Point any Redis client at it.", "nearside");
  app.footer(
      "Flags beat NEARSIDE_* variables, which beat the file. --print-config lists every setting.");
  app.set_version_flag("--version", "nearside " + std::string(version()));
  app.allow_extras();

  std::string file;
  std::string upstream;
  std::string default_upstream;
  std::string admin;
  std::vector<std::string> listen;
  std::vector<std::string> assignments;
  const auto* has_file =
      app.add_option("--config", file, "Read settings from this YAML file")->type_name("FILE");
  app.add_option("--listen", listen, "host:port or unix:/path; repeat for more (127.0.0.1:6380)")
      ->type_name("ADDR")
      ->allow_extra_args(false);
  const auto* has_upstream =
      app.add_option("--upstream", upstream,
                     "redis://host:port, rediss://..., redis+sentinel://host:port/name, "
                     "unix:///path or embedded")
          ->type_name("URL");
  const auto* has_default = app.add_option("--default-upstream", default_upstream,
                                           "The upstream if nothing else names one")
                                ->type_name("URL");
  const auto* has_admin =
      app.add_option("--admin", admin,
                     "HTTP for probes, metrics and the status page (127.0.0.1:9380)")
          ->type_name("ADDR|off");
  app.add_option("--set", assignments, "Set any setting, as in cache.max_memory=256MiB")
      ->type_name("NAME=VALUE")
      ->allow_extra_args(false);
  auto* check = app.add_flag("--check-config")->description("Check the settings and exit");
  auto* print = app.add_flag("--print-config")
                    ->description("Print the settings in force and exit")
                    ->excludes(check);
  const auto* probe = app.add_flag("--probe")
                          ->description("Exit with 0 if the Nearside with these settings is alive")
                          ->excludes(check, print);
  const auto* diagnose = app.add_flag("--diagnose")
                             ->description("Connect to Redis, say what will be cached, and exit")
                             ->excludes(check, print, "--probe");
  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& done) {
    return app.exit(done);
  } catch (const CLI::ParseError& error) {
    throw config::Error(printable(error.what()) + "; see --help");
  }
  if (const auto extras = app.remaining(); !extras.empty()) {
    // A stray value is not quoted: it may be a password.
    const std::string& first = extras.front();
    throw config::Error(first.starts_with("--")
                            ? "unknown flag " + printable(first.substr(0, first.find('='))) +
                                  "; see --help"
                            : "an argument belongs to no flag; see --help");
  }

  Flags flags;
  if (*check) flags.action = Flags::Action::check_config;
  if (*print) flags.action = Flags::Action::print_config;
  if (*diagnose) flags.action = Flags::Action::diagnose;
  if (*probe) flags.action = Flags::Action::probe;
  config::Sources& sources = flags.sources;
  if (*has_file) sources.file = file;
  if (*has_default) sources.default_upstream = default_upstream;
  for (const std::string& assignment : assignments) {
    const std::size_t equals = assignment.find('=');
    if (equals == std::string::npos) throw config::Error("--set needs NAME=VALUE");
    sources.flags.push_back({"--set", assignment.substr(0, equals), assignment.substr(equals + 1)});
  }
  if (!listen.empty()) sources.flags.push_back({"--listen", "listen", absl::StrJoin(listen, ",")});
  if (*has_admin) sources.flags.push_back({"--admin", "admin", admin});
  if (*has_upstream) sources.flags.push_back({"--upstream", "upstream.url", upstream});
  return flags;
}

}  // namespace nearside::app
