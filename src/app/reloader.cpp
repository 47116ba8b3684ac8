#include "reloader.hpp"

#include <filesystem>

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/config/reload.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::app {

Reloader::Reloader(core::Proxy& proxy, config::Sources sources, config::Settings& settings,
                   Certificates& certificates, Applied applied)
    : proxy_(proxy),
      sources_(std::move(sources)),
      settings_(settings),
      certificates_(certificates),
      applied_(std::move(applied)),
      reloads_(proxy.figures(), "reloads", "Times that new settings were applied."),
      failures_(proxy.figures(), "reload_failures", "Times that new settings were refused."),
      // With the text of the last load, so that a new secret does not bring in an unfinished edit.
      watcher_(proxy.loop(), [this] { apply(sources_); }) {
  watch_files();
  proxy.added_commands().add({{"cache.config", -2},
                              std::bind_front(&Reloader::run_command, this),
                              "CACHE.CONFIG GET <pattern>|RELOAD",
                              "Show the settings in force, or read them again.",
                              nullptr,
                              core::needs_admin});
  proxy.added_commands().add(
      {{"cache.mode", -1},
       std::bind_front(&Reloader::run_mode, this),
       "CACHE.MODE [SERVE|OBSERVE|OFF]",
       "Show the cache's mode, or set it until a restart. It cannot be bolder than cache.mode.",
       nullptr,
       [](resp::Args args) {
         return args.size() > 1 ? core::needs_admin(args) : std::vector<core::Right>();
       }});
  proxy.rights().on_trust_refused = [this] {
    if (asked_mode_ == checked_mode_) return;
    log::warning("CACHE.MODE is undone: it came from a client that Redis turns out to refuse");
    switch_mode(std::max(checked_mode_, settings_.cache.mode));
  };
}

void Reloader::watch_files() {
  std::vector<std::string> paths = settings_.secret_files;
  for (const config::TlsSettings* tls : {&settings_.tls, &settings_.upstream.tls})
    paths.insert(paths.end(), {tls->ca_file, tls->cert_file, tls->key_file});
  watcher_.watch(paths);
}

std::string Reloader::reload() {
  config::Sources fresh = sources_;
  fresh.file_text.reset();
  return apply(fresh);
}

std::string Reloader::apply(const config::Sources& sources) {
  config::Loaded loaded;
  std::vector<std::string> fixed;
  try {
    // A pipe has been read already, and a file is empty for a moment while it is rewritten.
    std::error_code unknown;
    if (sources.file && !sources.file_text &&
        (!std::filesystem::is_regular_file(*sources_.file, unknown) ||
         std::filesystem::is_empty(*sources_.file, unknown))) {
      throw config::Error(printable(*sources_.file) + " is missing, empty or not a regular file");
    }
    loaded = config::load(sources);
    fixed = config::keep_fixed_settings(settings_, loaded.settings);
    certificates_ = load_certificates(loaded.settings);
  } catch (const std::exception& error) {
    ++failures_;
    const std::string message = fmt::format("keeping the old settings: {}", error.what());
    log::error(message);
    return resp::error("ERR nearside: " + message);
  }

  loaded.settings.rules.limit_mode(std::max(loaded.settings.cache.mode, asked_mode_));
  const config::Settings before = std::exchange(settings_, std::move(loaded.settings));
  sources_.file_text = loaded.file_text;
  watch_files();
  log::configure(settings_.log_level, settings_.log_format);
  proxy_.topology().set_tls(certificates_.upstream);
  applied_(before, proxy_.on_new_settings(before));
  ++reloads_;
  log::info("reloaded the settings");
  if (!before.password.empty() && settings_.password.empty())
    log::warning("auth.password is no longer set");
  if (asked_mode_ > settings_.cache.mode)
    log::warning(fmt::format(
        "the mode stays {}, as CACHE.MODE has set it; send CACHE.MODE {} to follow cache.mode",
        name_of(asked_mode_), name_of(settings_.cache.mode)));
  for (const std::string& warning : loaded.warnings) log::warning(warning);
  if (fixed.empty()) return std::string(resp::ok);

  const std::string rest = fmt::format("a restart is needed for: {}", fmt::join(fixed, ", "));
  log::warning(rest);
  return "+OK " + rest + "\r\n";
}

core::Step Reloader::run_command(core::Client& client, const command::Call& call) {
  if (call.args.size() == 2 && is_word(call.args[1], "reload"))
    return proxy_.router().answer_locally(client, call,
                                          [this](Buffer& out) { out.append(reload()); });
  if (call.args.size() != 3 || !is_word(call.args[1], "get"))
    return proxy_.router().refuse(client, call,
                                  "ERR syntax error: expected GET <pattern> or RELOAD");

  return proxy_.router().answer_locally(
      client, call, [this, &client, pattern = to_lower(call.args[2])](Buffer& out) {
        auto listed = config::list_settings(settings_);
        std::erase_if(listed, [&](const auto& item) { return !glob_matches(pattern, item.first); });
        resp::write_map(out, listed.size(), client.session().protocol());
        for (const auto& [name, value] : listed) {
          resp::write_bulk(out, name);
          resp::write_bulk(out, value);
        }
      });
}

core::Step Reloader::run_mode(core::Client& client, const command::Call& call) {
  if (call.args.size() == 1) {
    return proxy_.router().answer_locally(client, call, [this](Buffer& out) {
      resp::write_bulk(out, name_of(settings_.rules.mode_limit()));
    });
  }
  const auto& names = config::mode_names;
  const auto* named = std::ranges::find_if(
      names, [&](std::string_view name) { return is_word(call.args[1], name); });
  if (call.args.size() > 2 || named == names.end())
    return proxy_.router().refuse(client, call, "ERR syntax error: expected SERVE, OBSERVE or OFF");
  const auto mode = static_cast<config::Mode>(named - names.begin());
  return proxy_.router().answer_locally(
      client, call, [this, mode, is_on_trust = core::Rights::is_on_trust(client)](Buffer& out) {
        out.append(switch_mode(mode));
        if (!is_on_trust) checked_mode_ = asked_mode_;
      });
}

std::string Reloader::switch_mode(config::Mode mode) {
  if (mode < settings_.cache.mode) {
    return resp::error(
        fmt::format("ERR nearside: cache.mode is {}; change that setting and reload to allow {}",
                    name_of(settings_.cache.mode), name_of(mode)));
  }
  // Asking for what the settings say is to follow them again.
  asked_mode_ = mode == settings_.cache.mode ? config::Mode::serve : mode;
  const config::Settings before = settings_;
  settings_.rules.limit_mode(mode);
  applied_(before, proxy_.on_new_settings(before));
  log::info(fmt::format("CACHE.MODE has set the mode to {}", name_of(mode)));
  return std::string(resp::ok);
}

}  // namespace nearside::app
