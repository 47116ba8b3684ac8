#include <unistd.h>

#include <iostream>

#include "nearside/app/flags.hpp"
#include "nearside/app/serve.hpp"
#include "nearside/config/error.hpp"
#include "nearside/net/system_sockets.hpp"

namespace {

using namespace nearside;

int run(int argc, char** argv) {
  auto parsed = app::parse_flags(argc, argv);
  if (const int* exit_code = std::get_if<int>(&parsed)) return *exit_code;
  auto& flags = std::get<app::Flags>(parsed);
  for (char** entry = environ; *entry != nullptr; ++entry)
    flags.sources.environment.emplace_back(*entry);

  for (const net::GivenSocket& socket : net::given_sockets()) {
    if (socket.name == "admin") {
      if (flags.sources.given_admin)
        throw config::Error("LISTEN_FDNAMES: only one socket may be named admin");
      flags.sources.given_admin = socket.address;
    } else {
      flags.sources.given_sockets.push_back(socket.address);
    }
  }

  config::Loaded loaded = config::load(flags.sources);
  log::configure(loaded.settings.log_level, loaded.settings.log_format);
  for (const std::string& warning : loaded.warnings) log::warning(warning);
  switch (flags.action) {
    case app::Flags::Action::check_config:
      app::load_certificates(loaded.settings);
      std::cout << "the settings are valid\n";
      return 0;
    case app::Flags::Action::print_config: std::cout << config::to_yaml(loaded.settings); return 0;
    case app::Flags::Action::probe: return app::probe(loaded.settings);
    case app::Flags::Action::diagnose: return app::diagnose(std::move(loaded.settings));
    case app::Flags::Action::serve: break;
  }
  flags.sources.file_text = loaded.file_text;
  return app::serve(std::move(loaded.settings), std::move(flags.sources));
}

}  // namespace

int main(int argc, char** argv) {
  try {
    return run(argc, argv);
  } catch (const config::Error& error) {
    std::cerr << "nearside: " << error.what() << '\n';
    return app::exit_bad_settings;
  } catch (const std::exception& error) {
    std::cerr << "nearside: " << error.what() << '\n';
    return 1;
  }
}
