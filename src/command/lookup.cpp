#include <algorithm>
#include <array>

#include "nearside/base/text.hpp"
#include "nearside/command/table.hpp"

namespace nearside::command {
namespace {

constexpr std::size_t slots = 2048;
constexpr std::size_t longest_name = 32;

std::size_t slot_of(std::string_view name) {
  std::size_t hash = 0;
  for (const char c : name) hash = hash * 31 + (static_cast<unsigned char>(c) | 0x20U);
  return hash % slots;
}

// Open addressing. The names are fixed and few, so no input makes a probe long.
std::array<const Spec*, slots> build_index() noexcept {
  std::array<const Spec*, slots> index{};
  for (const Spec& spec : all_specs()) {
    std::size_t slot = slot_of(spec.name);
    while (index[slot] != nullptr) slot = (slot + 1) % slots;
    index[slot] = &spec;
  }
  return index;
}

}  // namespace

const Spec* find_spec(std::string_view name) {
  static const auto index = build_index();
  if (name.size() > longest_name) return nullptr;
  for (std::size_t slot = slot_of(name); index[slot] != nullptr; slot = (slot + 1) % slots) {
    if (std::ranges::equal(name, index[slot]->name, {}, [](char c) { return to_lower(c); })) {
      return index[slot];
    }
  }
  return nullptr;
}

std::uint16_t id_of(const Spec& spec) {
  return static_cast<std::uint16_t>(&spec - all_specs().data());
}

}  // namespace nearside::command
