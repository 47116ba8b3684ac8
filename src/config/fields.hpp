// Makes the fields of a schema, by the kind of value that they hold.
#pragma once

#include <algorithm>
#include <span>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/config/units.hpp"
#include "schema.hpp"

// Leads to a member, from a const or a mutable target.
#define AT(member) ([](auto& target) -> auto& { return target.member; })

namespace nearside::config {

// A field that holds one value. `at` leads from the target to the member.
template <typename Target, typename At, typename Parse, typename Format>
Field<Target> field(std::string_view name, At at, const Parse& parse, const Format& format) {
  return {name,
          [at, parse = std::decay_t<Parse>(parse)](Target& target, const YAML::Node& node) {
            at(target) = parse(scalar(node));
          },
          [at, format = std::decay_t<Format>(format)](const Target& target) {
            return YAML::Node(format(at(target)));
          }};
}

template <typename Parse, typename Format, typename Value>
auto at_least(Value least, Parse parse, Format format) {
  return [=](const std::string& text) {
    const Value value = parse(text);
    if (value < least) throw Error(fmt::format("must be at least {}", format(least)));
    return value;
  };
}

template <typename Target = Settings, typename At>
Field<Target> size(std::string_view name, At at, std::size_t least) {
  return field<Target>(name, at, at_least(least, parse_size, format_size), format_size);
}

template <typename Target = Settings, typename At>
Field<Target> duration(std::string_view name, At at, Duration least) {
  return field<Target>(name, at, at_least(least, parse_duration, format_duration), format_duration);
}

template <typename Target = Settings, typename At>
Field<Target> count(std::string_view name, At at, std::size_t least) {
  return field<Target>(name, at, at_least(least, parse_count, std::identity()), std::identity());
}

template <typename Target = Settings, typename At>
Field<Target> toggle(std::string_view name, At at) {
  return field<Target>(name, at, parse_switch, std::identity());
}

template <typename Target = Settings, typename At>
Field<Target> text(std::string_view name, At at) {
  return field<Target>(name, at, std::identity(), std::identity());
}

inline std::string hide(const std::string& set) {
  return set.empty() ? "" : "***";
}

template <typename At>
Field<Settings> secret(std::string_view name, At at) {
  return field<Settings>(name, at, std::identity(), hide);
}

template <typename Target = Settings, typename At>
Field<Target> number(std::string_view name, At at, double least, double most) {
  const auto parse = [=](const std::string& text) {
    const double value = parse_fraction(text);
    if (value < least || value > most)
      throw Error(fmt::format("must be from {:g} to {:g}", least, most));
    return value;
  };
  return field<Target>(name, at, parse, format_fraction);
}

// One that an empty text turns off.
template <typename At, typename Parse>
Field<Settings> optional(std::string_view name, At at, const Parse& parse) {
  return field<Settings>(
      name, at,
      [parse = std::decay_t<Parse>(parse)](const std::string& text) {
        return text.empty() ? std::nullopt : std::optional(parse(text));
      },
      [](const auto& value) { return value ? value->to_string() : ""; });
}

// A value is printed under the first of its names.
template <typename Value, typename Target = Settings, typename At>
Field<Target> choice(std::string_view name, At at,
                     const std::vector<std::pair<std::string, Value>>& options) {
  const auto parse = [=](const std::string& text) {
    std::string names;
    for (const auto& [option, value] : options) {
      if (option == to_lower(trim(text))) return value;
      names += (names.empty() ? "" : ", ") + option;
    }
    throw Error(fmt::format("'{}' is not one of {}", printable(text), names));
  };
  const auto format = [=](const Value& value) {
    return std::ranges::find(options, value, &std::pair<std::string, Value>::second)->first;
  };
  return field<Target>(name, at, parse, format);
}

// The options of an enumeration, from the names of its values.
template <typename Value>
std::vector<std::pair<std::string, Value>> in_order(std::span<const std::string_view> names) {
  std::vector<std::pair<std::string, Value>> options;
  for (const std::string_view name : names)
    options.emplace_back(name, static_cast<Value>(options.size()));
  return options;
}

}  // namespace nearside::config
