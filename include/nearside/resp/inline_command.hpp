// Splits a command typed as one line into words, with Redis's quoting.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace nearside::resp {

// In Redis, a closing quote must end its word. From Valkey 9 on, the word may go on, as in a shell.
enum class Quoting : std::uint8_t { ends_word, joins };

// Nothing if the quotes do not balance.
std::optional<std::vector<std::string>> split_inline(std::string_view line,
                                                     Quoting quoting = Quoting::ends_word);

}  // namespace nearside::resp
