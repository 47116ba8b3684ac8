#include "prefetch.hpp"

#include <array>

#include "nearside/base/text.hpp"

namespace nearside::core {
namespace {

constexpr std::size_t most_args = 8;

// Consumes "<type><digits>\r\n". Anything else empties the input.
std::size_t take_number(std::string_view& input, char type) {
  std::size_t number = 0;
  std::size_t at = 1;
  for (; at < input.size() && at < 8 && is_digit(input[at]); ++at) {
    number = number * 10 + static_cast<std::size_t>(input[at] - '0');
  }
  input = at + 2 <= input.size() && input[0] == type ? input.substr(at + 2) : std::string_view();
  return number;
}

}  // namespace

void prefetch_entries(const cache::Store& store, const command::Keys& keys, std::size_t first) {
  std::array<std::uint64_t, prefetch_batch> hashes;
  const std::size_t count = std::min(prefetch_batch, keys.size() - first);
  for (std::size_t i = 0; i < count; ++i) hashes[i] = hash_bytes(keys[first + i]);
  store.prefetch(std::span(hashes).first(count));
}

std::size_t prefetch_entries(const cache::Store& store, std::string_view input) {
  std::array<std::uint64_t, prefetch_batch> hashes;
  std::size_t keys = 0;
  std::size_t commands = 0;
  for (; commands < prefetch_batch && !input.empty(); ++commands) {
    const std::size_t args = take_number(input, '*');
    if (args > most_args) break;
    for (std::size_t i = 0; i < args; ++i) {
      const std::size_t size = take_number(input, '$');
      if (size + 2 > input.size()) break;
      if (i == 1) hashes[keys++] = hash_bytes(input.substr(0, size));
      input.remove_prefix(size + 2);
    }
  }
  store.prefetch(std::span(hashes).first(keys));
  return commands;
}

}  // namespace nearside::core
