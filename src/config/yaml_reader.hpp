// Applies YAML to the settings. Each error says where the offending text stands.
#pragma once

#include <set>
#include <string>

#include "nearside/config/load.hpp"
#include "schema.hpp"

namespace nearside::config {

class YamlReader {
 public:
  // `origin` is a file's path, or the flag or variable that gave the text.
  YamlReader(Loaded& loaded, const Rule& base_rule, std::string origin, bool show_lines)
      : settings_(loaded.settings),
        warnings_(loaded.warnings),
        base_rule_(base_rule),
        origin_(std::move(origin)),
        show_lines_(show_lines) {}

  YAML::Node parse(std::string text) const;
  void read_document(const YAML::Node& root);
  void read_setting(const std::string& name, const YAML::Node& value, const YAML::Mark& mark);

 private:
  void read_section(const std::string& prefix, const YAML::Node& section);
  void read_rules(const YAML::Node& list, const YAML::Mark& mark);
  void read_rule(Rule& rule, const YAML::Node& mapping) const;
  YAML::Node merged(const YAML::Node& mapping, int depth = 0) const;
  void warn(const std::optional<std::string>& doubt) const;
  std::string name_in(const YAML::Node& key) const;
  [[noreturn]] void fail(const YAML::Mark& mark, std::string_view message) const;

  Settings& settings_;
  std::vector<std::string>& warnings_;
  const Rule& base_rule_;  // what a list of rules starts from
  std::string origin_;
  bool show_lines_;
  std::set<std::string> seen_;
};

}  // namespace nearside::config
