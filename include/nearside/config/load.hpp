// Builds the settings from the file, the environment and the flags, and prints them.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "nearside/config/settings.hpp"

namespace nearside::config {

struct Assignment {
  std::string origin;  // names it in an error, such as "--set"
  std::string name;
  std::string value;
};

// From the weakest to the strongest.
struct Sources {
  std::optional<std::string> default_upstream;
  std::optional<std::string> file;
  std::vector<std::string> environment;  // NAME=value
  std::vector<Assignment> flags;
  std::optional<std::string> file_text = {};  // if set, the file is not read again
  // Listening sockets that the process was started with.
  std::vector<Address> given_sockets = {};
  std::optional<Address> given_admin = {};
};

struct Loaded {
  Settings settings;
  std::vector<std::string> warnings;
  std::optional<std::string> file_text = {};
};

// Throws Error.
Loaded load(const Sources& sources);

// In double quotes. Nothing if YAML cannot hold these bytes.
std::optional<std::string> quote_for_yaml(const std::string& text);

// Secrets are hidden.
std::string to_yaml(const Settings& settings);
std::vector<std::pair<std::string, std::string>> list_settings(const Settings& settings);

}  // namespace nearside::config
