#include "nearside/invalidation/set_options.hpp"

#include <algorithm>

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "nearside/base/text.hpp"
#include "nearside/command/options.hpp"
#include "nearside/invalidation/index_keys.hpp"

namespace nearside::invalidation {
namespace {

const std::string syntax_error = "ERR syntax error";

std::string read_ttl(std::string_view text, std::int64_t unit_ms, TaggedWrite& write) {
  const auto number = parse_integer(text);
  if (write.ttl_ms != no_ttl) return syntax_error;
  if (!number) return "ERR value is not an integer or out of range";
  if (*number <= 0 || *number > INT64_MAX / 2 / unit_ms)
    return "ERR invalid expire time in 'cache.set' command";
  write.ttl_ms = *number * unit_ms;
  return "";
}

// `names` are those of the enumeration's values.
template <typename Choice>
std::string read_choice(std::string_view option, std::span<const std::string_view> names,
                        std::string_view text, std::optional<Choice>& choice) {
  const auto found =
      std::ranges::find_if(names, [&](std::string_view name) { return is_word(text, name); });
  if (found == names.end()) {
    return fmt::format("ERR {} must be {} or {}", option,
                       fmt::join(names.first(names.size() - 1), ", "), names.back());
  }
  choice = static_cast<Choice>(found - names.begin());
  return "";
}

std::string read_pair(std::string_view name, std::string_view value, SetOptions& options) {
  if (is_word(name, "ex")) return read_ttl(value, 1000, options.write);
  if (is_word(name, "px")) return read_ttl(value, 1, options.write);
  if (is_word(name, "priority"))
    return read_choice("PRIORITY", config::priority_names, value, options.priority);
  if (is_word(name, "durability"))
    return read_choice("DURABILITY", config::durability_names, value, options.durability);
  if (is_word(name, "stale")) {
    options.stale_ms = command::parse_ms(value, 0).value_or(-1);
    if (options.stale_ms < 0) return command::needs_ms("STALE", 0);
  } else if (is_word(name, "lease")) {
    options.lease = value;
  } else if (is_word(name, "tag")) {
    options.write.indexes.push_back(tag_index(value));
  } else if (is_word(name, "depends")) {
    options.write.indexes.push_back(dependents_index(value));
  } else {
    return syntax_error;
  }
  return "";
}

}  // namespace

std::variant<SetOptions, std::string> parse_set(resp::Args args) {
  SetOptions options;
  TaggedWrite& write = options.write;
  for (std::size_t i = 3; i < args.size(); ++i) {
    const std::string_view name = args[i];
    std::string error;
    if (is_word(name, "nx") || is_word(name, "xx")) {
      const std::string condition = is_word(name, "nx") ? "NX" : "XX";
      if (!write.condition.empty() && write.condition != condition) return syntax_error;
      write.condition = condition;
    } else if (is_word(name, "local")) {
      options.is_local = true;
    } else {
      error = ++i < args.size() ? read_pair(name, args[i], options) : syntax_error;
    }
    if (!error.empty()) return error;
  }
  if (std::string fault = find_fault(write.indexes); !fault.empty()) return fault;
  if (options.is_local &&
      (!write.indexes.empty() || options.lease || options.stale_ms > 0 || options.durability))
    return "ERR a LOCAL value cannot have TAG, DEPENDS, STALE, LEASE or DURABILITY";
  write.key = args[1];
  write.value = args[2];
  return options;
}

bool has_set_option(resp::Args args, std::string_view name) {
  for (std::size_t i = 3; i < args.size(); ++i) {
    if (is_word(args[i], name)) return true;
    const bool stands_alone =
        is_word(args[i], "nx") || is_word(args[i], "xx") || is_word(args[i], "local");
    if (!stands_alone) ++i;
  }
  return false;
}

std::string find_fault(const Strings& indexes) {
  static const std::string nameless = tag_index("");
  if (std::ranges::count(indexes, nameless) > 0) return "ERR a tag cannot be empty";
  if (indexes.size() <= most_indexes) return "";
  return fmt::format("ERR one command can name at most {} tags and dependencies", most_indexes);
}

}  // namespace nearside::invalidation
