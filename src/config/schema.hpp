// The names of the settings, and how each is read from YAML and written back.
#pragma once

#include <functional>
#include <span>
#include <string>

#include <yaml-cpp/yaml.h>

#include "nearside/config/settings.hpp"

namespace nearside::config {

template <typename Target>
struct Field {
  std::string_view name;                                 // dotted
  std::function<void(Target&, const YAML::Node&)> read;  // throws Error
  std::function<YAML::Node(const Target&)> write;        // empty if another field prints it
};

std::span<const Field<Settings>> settings_fields();  // all but `rules`
std::span<const Field<Rule>> rule_fields();          // all but `prefix`

// The node's text. Throws if it is a list or a mapping.
std::string scalar(const YAML::Node& node);

// Throws if it cannot be read. `what` says what the file is for.
std::string read_file(const std::string& path, std::string_view what);

}  // namespace nearside::config
