// Adds up INFO's figures. What is not a sum, such as a version or a ratio, is the first node's.
#include <charconv>
#include <map>

#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "merge.hpp"
#include "nearside/base/text.hpp"

namespace nearside::core {
namespace {

using Texts = std::vector<std::string>;

// As patterns.
constexpr auto sums = std::to_array<std::string_view>({"*_clients",
                                                       "clients_in_timeout_table",
                                                       "maxclients",
                                                       "total_*",
                                                       "used_memory*",
                                                       "maxmemory",
                                                       "mem_*",
                                                       "allocator_*",
                                                       "number_of_cached_scripts",
                                                       "*lazyfree*",
                                                       "rdb_changes_since_last_save",
                                                       "instantaneous_*",
                                                       "*rejected_connections",
                                                       "expired_*keys",
                                                       "evicted_*",
                                                       "keyspace_*",
                                                       "pubsub*",
                                                       "sync_*",
                                                       "tracking_*",
                                                       "active_defrag_*hits",
                                                       "active_defrag_*misses",
                                                       "acl_access_denied_*",
                                                       "unexpected_error_replies",
                                                       "client_*_disconnections",
                                                       "io_threaded_*",
                                                       "used_cpu_*"});
constexpr auto not_sums = std::to_array<std::string_view>(
    {"*_ratio", "*_perc", "*_human", "mem_allocator", "total_system_memory"});

bool matches_any(std::span<const std::string_view> patterns, std::string_view name) {
  return std::ranges::any_of(patterns,
                             [&](std::string_view pattern) { return glob_matches(pattern, name); });
}

double number_in(std::string_view text) {
  double number = 0;
  std::from_chars(text.data(), text.data() + text.size(), number);
  return number;
}

double total_of(const Texts& values) {
  double total = 0;
  for (const std::string& value : values) total += number_in(value);
  return total;
}

// With as many decimals as the first has.
std::string format_like(std::string_view first, double number) {
  const std::size_t point = first.find('.');
  return fmt::format("{:.{}f}", number, point == std::string::npos ? 0 : first.size() - point - 1);
}

std::string for_humans(double bytes) {
  if (bytes < 1024) return fmt::format("{:.0f}B", bytes);
  std::string_view units = "KMGTP";
  for (bytes /= 1024; bytes >= 1024 && units.size() > 1; bytes /= 1024) units.remove_prefix(1);
  return fmt::format("{:.2f}{}", bytes, units[0]);
}

// For lines such as "keys=3,expires=1,avg_ttl=50".
std::string sum_fields(const Texts& lines) {
  using Field = std::pair<std::string, std::string>;
  std::map<std::string, double> totals;
  for (const std::string& line : lines) {
    std::map<std::string, std::string> fields;
    for (const auto& field : absl::StrSplit(line, ','))
      fields.insert(Field(absl::StrSplit(field, '=')));
    for (const auto& [name, value] : fields)
      totals[name] +=
          number_in(value) *
          (name == "avg_ttl" ? number_in(fields.contains("expires") ? fields.at("expires") : "")
                             : 1);
  }
  totals["avg_ttl"] /= std::max(totals["expires"], 1.0);
  totals["usec_per_call"] = totals["usec"] / std::max(totals["calls"], 1.0);
  std::string line;
  for (const auto& text : absl::StrSplit(lines[0], ',')) {
    const Field field = absl::StrSplit(text, '=');
    line += fmt::format("{}{}={}", line.empty() ? "" : ",", field.first,
                        format_like(field.second, totals[field.first]));
  }
  return line;
}

bool has_fields(std::string_view name) {
  return name.starts_with("cmdstat_") || name.starts_with("errorstat_") ||
         (name.starts_with("db") && parse_integer(name.substr(2)));
}

class Section {
 public:
  void add(const std::string& line, bool is_from_first) {
    const auto [name, value] =
        std::pair<std::string, std::string>(absl::StrSplit(line, absl::MaxSplits(':', 1)));
    // Only some nodes may have keys in a database, or have run a command.
    if (is_from_first || (has_fields(name) && !values_.contains(name)))
      lines_.emplace_back(name, value);
    values_[name].push_back(value);
  }

  std::string format() const {
    std::string text;
    for (const auto& [name, value] : lines_)
      text += fmt::format("{}:{}\r\n", name, value_of(name, value));
    return text;
  }

 private:
  static bool is_sum(std::string_view name) {
    return matches_any(sums, name) && !matches_any(not_sums, name);
  }

  std::string value_of(const std::string& name, const std::string& first) const {
    constexpr std::string_view human = "_human";
    if (has_fields(name)) return sum_fields(values_.at(name));
    if (is_sum(name)) return format_like(first, total_of(values_.at(name)));
    const std::string figure =
        name.ends_with(human) ? name.substr(0, name.size() - human.size()) : "";
    return is_sum(figure) && values_.contains(figure) ? for_humans(total_of(values_.at(figure)))
                                                      : first;
  }

  std::vector<std::pair<std::string, std::string>> lines_;
  std::map<std::string, Texts> values_;
};

}  // namespace

std::string sum_info(const std::vector<std::string_view>& texts) {
  Texts headings;
  std::map<std::string, Section> sections;
  for (std::size_t i = 0; i < texts.size(); ++i) {
    std::string heading;
    for (const std::string& line :
         Texts(absl::StrSplit(std::string(texts[i]), "\r\n", absl::SkipEmpty()))) {
      if (!line.starts_with('#')) {
        sections[heading].add(line, i == 0);
        continue;
      }
      heading = line;
      if (i == 0) headings.push_back(heading);
    }
  }
  std::string text;
  for (const std::string& heading : headings)
    text +=
        fmt::format("{}{}\r\n{}", text.empty() ? "" : "\r\n", heading, sections[heading].format());
  return text;
}

}  // namespace nearside::core
