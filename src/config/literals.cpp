#include <algorithm>

#include <absl/strings/ascii.h>
#include <fmt/format.h>

#include "checks.hpp"
#include "nearside/base/text.hpp"

namespace nearside::config {
namespace {

// ${NAME}, $(NAME), {{ name }}, or $NAME as the whole value.
bool has_placeholder(std::string_view value) {
  const auto has = [&](std::string_view opening, std::string_view closing) {
    return value.find(closing, value.find(opening)) != std::string_view::npos;
  };
  const auto is_of_name = [](char c) {
    return (c >= 'A' && c <= 'Z') || c == '_' || (c >= '0' && c <= '9');
  };
  return has("${", "}") || has("$(", ")") || has("{{", "}}") ||
         (value.size() > 1 && value[0] == '$' && std::ranges::all_of(value.substr(1), is_of_name));
}

bool is_path(std::string_view name) {
  return name.ends_with("file") || name.ends_with("directory") || name.ends_with("credentials");
}

}  // namespace

std::optional<std::string> doubt_setting(std::string_view name, std::string_view value) {
  if (has_placeholder(value)) {
    std::string variable = absl::AsciiStrToUpper(std::string(name));
    std::ranges::replace(variable, '.', '_');
    return fmt::format(
        "{} holds what looks like a placeholder, but is taken literally; write the value itself, "
        "or set the variable NEARSIDE_{}",
        name, variable);
  }
  if ((is_path(name) && value.starts_with('~')) || value.starts_with("unix:~"))
    return fmt::format("{} starts with ~, which is taken literally; write the whole path", name);
  return std::nullopt;
}

std::optional<std::string> doubt_prefix(std::string_view name, std::string_view prefix) {
  if (has_placeholder(prefix))
    return fmt::format("the {} '{}' is taken literally; write what the placeholder stands for",
                       name, printable(prefix));
  const std::size_t wildcard = prefix.find('*');
  if (wildcard == std::string_view::npos) return std::nullopt;
  return fmt::format("the {} '{}' is taken literally, not as a pattern; write \"{}\"", name,
                     printable(prefix), printable(prefix.substr(0, wildcard)));
}

}  // namespace nearside::config
