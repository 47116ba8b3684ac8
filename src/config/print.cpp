// Writes the settings out, without their secrets.
#include <algorithm>

#include <absl/strings/str_split.h>

#include "nearside/config/load.hpp"
#include "schema.hpp"

namespace nearside::config {
namespace {

YAML::Node write_rules(const Settings& settings) {
  std::vector<Rule> rules = settings.rules.all();
  std::ranges::sort(rules, {}, &Rule::prefix);
  YAML::Node list;
  for (const Rule& rule : rules) {
    YAML::Node mapping;
    mapping["prefix"] = rule.prefix;
    for (const auto& field : rule_fields()) {
      if (const YAML::Node value = field.write(rule); !value.IsNull())
        mapping[std::string(field.name)] = value;
    }
    list.push_back(mapping);
  }
  return list;
}

std::string on_one_line(YAML::Node node) {
  if (node.IsScalar()) return node.Scalar();
  node.SetStyle(YAML::EmitterStyle::Flow);
  return YAML::Dump(node);
}

}  // namespace

std::optional<std::string> quote_for_yaml(const std::string& text) {
  YAML::Emitter out;
  out << YAML::DoubleQuoted << text;
  const std::string quoted = out.c_str();
  return YAML::Load(quoted).Scalar() == text ? std::optional(quoted) : std::nullopt;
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
  root["rules"] = write_rules(settings);
  return YAML::Dump(root) + '\n';
}

std::vector<std::pair<std::string, std::string>> list_settings(const Settings& settings) {
  std::vector<std::pair<std::string, std::string>> listed;
  for (const auto& field : settings_fields()) {
    if (field.write) listed.emplace_back(field.name, on_one_line(field.write(settings)));
  }
  listed.emplace_back("rules", on_one_line(write_rules(settings)));
  return listed;
}

}  // namespace nearside::config
