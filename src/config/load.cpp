#include "nearside/config/load.hpp"

#include <algorithm>

#include <absl/strings/ascii.h>
#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "checks.hpp"
#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/config/memory_shares.hpp"
#include "yaml_reader.hpp"

namespace nearside::config {
namespace {

constexpr std::string_view variable_prefix = "NEARSIDE_";

// Only lists and labels are YAML here. Any other value is taken as it stands, so a password needs
// no quotes.
void assign(Loaded& loaded, const Rule& base_rule, const Assignment& assignment) {
  YamlReader reader(loaded, base_rule, assignment.origin, false);
  const std::string& value = assignment.value;
  const bool is_list =
      assignment.name == "rules" || assignment.name == "telemetry.labels" ||
      (assignment.name == "listen" && value.starts_with('[') && value.ends_with(']'));
  reader.read_setting(assignment.name, is_list ? reader.parse(value) : YAML::Node(value),
                      YAML::Mark::null_mark());
}

std::optional<std::string> setting_for(std::string_view variable) {
  if (variable == "NEARSIDE_RULES") return "rules";
  for (const auto& field : settings_fields()) {
    std::string spelled = absl::AsciiStrToUpper(std::string(field.name));
    std::ranges::replace(spelled, '.', '_');
    if (variable.substr(variable_prefix.size()) == spelled) return std::string(field.name);
  }
  return std::nullopt;
}

void read_environment(const std::vector<std::string>& environment, const Rule& base_rule,
                      Loaded& loaded) {
  for (const std::string& entry : environment) {
    const std::size_t equals = entry.find('=');
    if (!entry.starts_with(variable_prefix) || equals == std::string::npos) continue;
    const std::string variable = entry.substr(0, equals);
    const std::string value = entry.substr(equals + 1);
    if (const auto name = setting_for(variable)) {
      if (!value.empty()) assign(loaded, base_rule, {variable, *name, value});
    } else {
      loaded.warnings.push_back(fmt::format("ignoring {}: no such setting", printable(variable)));
    }
  }
}

Loaded read_all(const Sources& sources, const UpstreamUrl& default_url, const Rule& base_rule) {
  Loaded loaded;
  loaded.settings.upstream.url = default_url;
  loaded.settings.rules = Rules(base_rule);
  if (sources.file) {
    YamlReader reader(loaded, base_rule, printable(*sources.file), true);
    loaded.file_text =
        sources.file_text ? *sources.file_text : read_file(*sources.file, "the settings");
    reader.read_document(reader.parse(*loaded.file_text));
  }
  read_environment(sources.environment, base_rule, loaded);
  for (const Assignment& assignment : sources.flags) assign(loaded, base_rule, assignment);
  return loaded;
}

// A given socket takes the place of a setting's address with its port or path. Others are for
// clients, and replace the default address.
void use_given_sockets(const Sources& sources, Settings& settings) {
  if (sources.given_admin) settings.admin = {sources.given_admin, false};
  std::vector<Address> for_clients;
  for (const Address& given : sources.given_sockets) {
    const auto is_same = [&](const Address& address) {
      return address.port == given.port && address.path == given.path;
    };
    if (!sources.given_admin && settings.admin.address && is_same(*settings.admin.address)) {
      settings.admin = {given, false};
    } else {
      std::erase_if(settings.listen, is_same);
      for_clients.push_back(given);
    }
  }
  if (!for_clients.empty() && settings.listen == Settings().listen) settings.listen.clear();
  settings.listen.insert(settings.listen.begin(), for_clients.begin(), for_clients.end());
}

}  // namespace

Loaded load(const Sources& sources) {
  Loaded preset;
  Settings& defaults = preset.settings;
  if (sources.default_upstream)
    assign(preset, {}, {"--default-upstream", "upstream.url", *sources.default_upstream});
  defaults.upstream.url.is_default = true;
  Loaded loaded = read_all(sources, defaults.upstream.url, {});
  // A Redis that nobody asked for is Nearside's own, so a scan of it disturbs no one.
  if (loaded.settings.upstream.url.is_default && loaded.settings.upstream.url.embedded) {
    Rule base_rule;
    base_rule.bloom.enabled = true;
    loaded = read_all(sources, defaults.upstream.url, base_rule);
  }
  Settings& settings = loaded.settings;
  use_given_sockets(sources, settings);
  settings.rules.limit_mode(settings.cache.mode);
  if (settings.limits.memory != 0 && !settings.cache.is_max_memory_set)
    settings.cache.max_memory = MemoryShares{settings.limits.memory}.cache() >> 20 << 20;
  for (std::string& warning : check_settings(loaded.settings))
    loaded.warnings.push_back(std::move(warning));
  return loaded;
}

}  // namespace nearside::config
