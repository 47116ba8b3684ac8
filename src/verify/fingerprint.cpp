#include "fingerprint.hpp"

#include <utility>

#include "nearside/base/hash.hpp"
#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::core {
namespace {

constexpr std::size_t ordered = 0;

// How many elements of an array belong together, if Redis may give those groups in any order.
std::size_t group_in_arrays(const command::Call& call) {
  const std::string_view name = call.spec->name;
  if (call.kind != command::Kind::scan_page)
    return name == "hkeys" || name == "hvals" ? 1 : ordered;
  const bool has_pairs = name != "sscan" && !is_word(call.args.back(), "novalues") &&
                         !is_word(call.args.back(), "noscores");
  return has_pairs && call.args.size() % 2 == 1 ? 2 : 1;
}

std::uint64_t mix(std::uint64_t first, std::uint64_t second) {
  return hash_bytes({reinterpret_cast<const char*>(&second), sizeof(second)}, first);
}

// NOLINTNEXTLINE(misc-no-recursion): as deep as a cacheable read's reply
std::uint64_t hash_next(resp::Reader& reader, std::size_t in_arrays) {
  const resp::Token token = reader.next();
  if (token.type == '_') return 0;
  if (token.type != '*' && token.type != '%' && token.type != '~') return hash_bytes(token.bytes);
  const std::size_t group = token.type == '%' ? 2 : token.type == '~' ? 1 : in_arrays;
  std::uint64_t sum = token.children;
  std::uint64_t run = 0;
  for (std::size_t i = 1; i <= token.children; ++i) {
    run = mix(run, hash_next(reader, in_arrays));
    if (group != ordered && i % group == 0) sum += std::exchange(run, 0);
  }
  return mix(sum, run);
}

}  // namespace

std::uint64_t fingerprint(const command::Call& call, std::string_view frame) {
  resp::Reader reader(frame);
  return hash_next(reader, group_in_arrays(call));
}

}  // namespace nearside::core
