#include "nearside/config/units.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <optional>
#include <span>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"

namespace nearside::config {
namespace {

struct Unit {
  std::string_view spellings;  // lower case, each between spaces
  std::string_view symbol;     // how it is printed; empty if it never is
  std::uint64_t factor;
};

constexpr std::uint64_t second = 1'000'000'000;

constexpr auto size_units = std::to_array<Unit>({
    {" tb ti tib ", "TiB", std::uint64_t{1} << 40},
    {" gb gi gib ", "GiB", 1 << 30},
    {" mb mi mib ", "MiB", 1 << 20},
    {" kb ki kib ", "KiB", 1 << 10},
    {" g ", "", 1'000'000'000},
    {" m ", "", 1'000'000},
    {" k ", "", 1'000},
    {"  b byte bytes ", "B", 1},
});

constexpr auto duration_units = std::to_array<Unit>({
    {" d day days ", "d", second * 86400},
    {" h hr hrs hour hours ", "h", second * 3600},
    {" m min mins minute minutes ", "m", second * 60},
    {" s sec secs second seconds ", "s", second},
    {" ms msec millisecond milliseconds ", "ms", 1'000'000},
    {" us \xc2\xb5s ", "us", 1'000},
    {" ns ", "ns", 1},
});

// Large enough for any real setting, and small enough that sums of settings cannot overflow.
constexpr double largest = 1e18;

// Consumes a number and its unit from the front of `text`.
std::optional<double> take_quantity(std::string_view& text, std::span<const Unit> units) {
  std::string digits(text.substr(0, text.find_first_not_of("0123456789._")));
  text = trim(text.substr(digits.size()));
  std::erase(digits, '_');
  double number = 0;
  const char* end = digits.data() + digits.size();
  const auto parsed = std::from_chars(digits.data(), end, number);
  if (parsed.ec != std::errc() || parsed.ptr != end) return std::nullopt;

  const std::string_view name = text.substr(0, text.find_first_of("0123456789 "));
  text = trim(text.substr(name.size()));
  for (const Unit& unit : units) {
    if (unit.spellings.find(' ' + to_lower(name) + ' ') != std::string_view::npos) {
      return std::round(number * static_cast<double>(unit.factor));
    }
  }
  return std::nullopt;
}

std::string format_quantity(std::uint64_t amount, std::span<const Unit> units) {
  const auto unit = std::ranges::find_if(
      units, [&](const Unit& u) { return !u.symbol.empty() && amount % u.factor == 0; });
  return fmt::format("{}{}", amount / unit->factor, unit->symbol);
}

[[noreturn]] void reject(std::string_view text, std::string_view problem) {
  throw Error(fmt::format("'{}' is {}", printable(text), problem));
}

}  // namespace

std::string_view trim(std::string_view text) {
  // Text pasted from a web page or a word processor brings no-break spaces along.
  static constexpr std::array<std::string_view, 5> spaces{" ", "\t", "\r", "\n", "\xc2\xa0"};
  for (std::size_t before = 0; before != text.size();) {
    before = text.size();
    for (const std::string_view space : spaces) {
      if (text.starts_with(space)) text.remove_prefix(space.size());
      if (text.ends_with(space)) text.remove_suffix(space.size());
    }
  }
  return text;
}

std::size_t parse_size(std::string_view text) {
  std::string_view rest = trim(text);
  const auto bytes = take_quantity(rest, size_units);
  if (!bytes || !rest.empty()) reject(text, "not a size, such as 64MiB or 1.5gb");
  if (*bytes > largest) reject(text, "too large");
  return static_cast<std::size_t>(*bytes);
}

Duration parse_duration(std::string_view text) {
  std::string_view rest = trim(text);
  if (rest == "0") return Duration::zero();
  double total = 0;
  do {
    const auto part = take_quantity(rest, duration_units);
    if (!part) reject(text, "not a duration with a unit, such as 250ms, 1.5s or 5m");
    total += *part;
  } while (!rest.empty());
  if (total > largest) reject(text, "too long");
  return Duration(static_cast<Duration::rep>(total));
}

std::size_t parse_count(std::string_view text) {
  std::string digits(trim(text));
  std::erase(digits, '_');
  std::uint32_t count = 0;
  const char* end = digits.data() + digits.size();
  const auto parsed = std::from_chars(digits.data(), end, count);
  if (parsed.ec == std::errc::result_out_of_range) reject(text, "too large");
  if (parsed.ec != std::errc() || parsed.ptr != end)
    reject(text, "not a whole number, such as 10000");
  return count;
}

double parse_fraction(std::string_view text) {
  std::string_view digits = trim(text);
  const bool is_percent = digits.ends_with('%');
  if (is_percent) digits = trim(digits.substr(0, digits.size() - 1));
  double number = 0;
  const char* end = digits.data() + digits.size();
  const auto parsed = std::from_chars(digits.data(), end, number);
  if (parsed.ec != std::errc() || parsed.ptr != end || !std::isfinite(number))
    reject(text, "not a fraction, such as 0.01 or 1%");
  return is_percent ? number / 100 : number;
}

bool parse_switch(std::string_view text) {
  const std::string word = to_lower(trim(text));
  if (word == "true" || word == "yes" || word == "on" || word == "y" || word == "1") return true;
  if (word == "false" || word == "no" || word == "off" || word == "n" || word == "0") return false;
  reject(text, "neither true nor false");
}

std::string format_fraction(double fraction) {
  return fmt::format("{:g}", fraction);
}

std::string format_size(std::size_t bytes) {
  return bytes == 0 ? "0" : format_quantity(bytes, size_units);
}

std::string format_duration(Duration duration) {
  if (duration == Duration::zero()) return "0s";
  return format_quantity(static_cast<std::uint64_t>(duration.count()), duration_units);
}

}  // namespace nearside::config
