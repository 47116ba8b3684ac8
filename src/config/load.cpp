#include "nearside/config/load.hpp"

#include <algorithm>

#include <absl/strings/ascii.h>
#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "yaml_reader.hpp"

namespace nearside::config {
namespace {

constexpr std::string_view variable_prefix = "NEARSIDE_";

// Only lists are YAML here. Any other value is taken as it stands, so a password needs no quotes.
void assign(Settings& settings, const Assignment& assignment) {
  YamlReader reader(settings, assignment.origin, false);
  const std::string& value = assignment.value;
  const bool is_list =
      assignment.name == "rules" ||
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

void read_environment(const std::vector<std::string>& environment, Loaded& loaded) {
  for (const std::string& entry : environment) {
    const std::size_t equals = entry.find('=');
    if (!entry.starts_with(variable_prefix) || equals == std::string::npos) continue;
    const std::string variable = entry.substr(0, equals);
    const std::string value = entry.substr(equals + 1);
    if (const auto name = setting_for(variable)) {
      if (!value.empty()) assign(loaded.settings, {variable, *name, value});
    } else {
      loaded.warnings.push_back(fmt::format("ignoring {}: no such setting", printable(variable)));
    }
  }
}

void check(Loaded& loaded) {
  const Settings& settings = loaded.settings;
  const UpstreamUrl& url = settings.upstream.url;
  if (settings.upstream.pool.min > settings.upstream.pool.max) {
    throw Error("upstream.pool.min is greater than upstream.pool.max");
  }
  for (const Address& address : settings.listen) {
    const std::string name = printable(address.to_string());
    if (!url.embedded && address == url.address) {
      throw Error(fmt::format("upstream.url names {}, where Nearside itself listens", name));
    }
    if (address.is_local() || !settings.password.empty()) continue;
    if (url.credentials) {
      throw Error(fmt::format(
          "listening on {} would lend the login in upstream.url to anyone who can reach it; set "
          "auth.password, or leave the login out so that clients bring their own",
          name));
    }
    if (url.embedded || url.address.is_local()) {
      loaded.warnings.push_back(fmt::format(
          "{} opens a local Redis to other machines, and auth.password is not set", name));
    }
  }
}

}  // namespace

Loaded load(const Sources& sources) {
  Loaded loaded;
  for (const Assignment& assignment : sources.defaults) assign(loaded.settings, assignment);
  if (sources.file) {
    YamlReader reader(loaded.settings, printable(*sources.file), true);
    reader.read_document(reader.parse(read_file(*sources.file, "the settings")));
  }
  read_environment(sources.environment, loaded);
  for (const Assignment& assignment : sources.flags) assign(loaded.settings, assignment);
  check(loaded);
  return loaded;
}

std::string to_yaml(const Settings& settings) {
  YAML::Node root(YAML::NodeType::Map);
  for (const auto& field : settings_fields()) {
    if (!field.write) continue;
    YAML::Node node = root;
    const std::vector<std::string> parts = absl::StrSplit(std::string(field.name), '.');
    for (const std::string& part : parts) node.reset(node[part]);
    node = field.write(settings);
  }
  const std::vector<Rule>& rules = settings.rules.all();
  for (auto rule = rules.rbegin(); rule != rules.rend(); ++rule) {
    YAML::Node mapping;
    mapping["prefix"] = rule->prefix;
    for (const auto& field : rule_fields()) mapping[std::string(field.name)] = field.write(*rule);
    root["rules"].push_back(mapping);
  }
  return YAML::Dump(root) + '\n';
}

}  // namespace nearside::config
