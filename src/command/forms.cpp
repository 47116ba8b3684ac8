#include "forms.hpp"

#include <optional>

#include "nearside/base/text.hpp"

namespace nearside::command {
namespace {

// Or like the ID of a stream's entry, or the end of a range.
bool starts_like_number(std::string_view arg) {
  return !arg.empty() &&
         (is_digit(arg[0]) || std::string_view("+-.*(").find(arg[0]) != std::string_view::npos ||
          is_word(arg, "inf"));
}

// The suffix of the word that the argument is: '0' if that has none.
std::optional<char> find_word(std::string_view words, std::string_view arg) {
  while (!words.empty()) {
    std::string_view word = words.substr(0, words.find(' '));
    words.remove_prefix(std::min(words.size(), word.size() + 1));
    const bool has_suffix = word.size() > 2 && word[word.size() - 2] == ':';
    const char suffix = has_suffix ? word.back() : '0';
    if (has_suffix) word.remove_suffix(2);
    if (word == "#" ? starts_like_number(arg) : word.size() == arg.size() && is_word(arg, word))
      return suffix;
  }
  return std::nullopt;
}

// The place of the last key, or of the last value that goes with it. Negative if the count is
// wrong.
std::int64_t end_of_keys(const KeySpec& keys, resp::Args args) {
  if (keys.count_at == 0) return keys.last;
  const std::int64_t count =
      parse_integer(args[static_cast<std::size_t>(keys.count_at)]).value_or(0);
  if (count <= 0 || count > std::ssize(args)) return -1;
  return keys.count_at + (count - 1) * keys.step + 1;
}

// How many of the arguments behind an option are its values. Negative if they are not fit to be.
std::int64_t count_values(char suffix, resp::Args rest) {
  constexpr std::size_t digest_size = 16;
  switch (suffix) {
    case '*': return std::ssize(rest);
    // Redis 8.8 answers twice if a digest has another length, and the SET has GET.
    case 'd': return !rest.empty() && rest[0].size() == digest_size ? 1 : -1;
    case 'v': {
      const std::int64_t count = rest.empty() ? 0 : parse_integer(rest[0]).value_or(0);
      return count > 0 && count < std::ssize(rest) ? count + 2 : -1;
    }
    default: return suffix - '0';
  }
}

}  // namespace

bool has_known_form(const Spec& spec, resp::Args args) {
  const auto& [place, skipped, words] = spec.options;
  if (place == Options::Place::nowhere || args.size() == 1) return true;
  if (place == Options::Place::subcommand) return find_word(words, args[1]).has_value();

  std::int64_t at = end_of_keys(spec.keys, args);
  if (at < 0) return false;
  for (at += 1 + skipped; at < std::ssize(args); ++at) {
    const resp::Args rest = args.subspan(static_cast<std::size_t>(at));
    const std::optional<char> suffix = find_word(words, rest[0]);
    const std::int64_t values = suffix ? count_values(*suffix, rest.subspan(1)) : -1;
    if (values < 0) return false;
    at += values;
  }
  return at == std::ssize(args);
}

}  // namespace nearside::command
