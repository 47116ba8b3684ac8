#include <algorithm>
#include <array>

#include "nearside/base/text.hpp"
#include "nearside/command/table.hpp"

namespace nearside::command {
namespace {

constexpr unsigned slot_bits = 11;
constexpr std::size_t slots = 1 << slot_bits;
constexpr std::size_t longest_name = 32;

// The last eight letters, in lower case. For most commands that is the whole name.
std::uint64_t ending_of(std::string_view name) {
  std::uint64_t ending = 0;
  for (const char c : name) ending = ending << 8 | static_cast<unsigned char>(to_lower(c));
  return ending;
}

std::size_t slot_of(std::uint64_t ending) {
  return (ending * 0x9e3779b97f4a7c15U) >> (64 - slot_bits);
}

struct Slot {
  std::uint64_t ending = 0;
  const Spec* spec = nullptr;
};

// Open addressing. The names are fixed and few, so no input makes a probe long.
std::array<Slot, slots> build_index() noexcept {
  std::array<Slot, slots> index{};
  for (const Spec& spec : all_specs()) {
    std::size_t slot = slot_of(ending_of(spec.name));
    while (index[slot].spec != nullptr) slot = (slot + 1) % slots;
    index[slot] = {ending_of(spec.name), &spec};
  }
  return index;
}

}  // namespace

const Spec* find_spec(std::string_view name) {
  static const auto index = build_index();
  if (name.size() > longest_name) return nullptr;
  const std::uint64_t ending = ending_of(name);
  for (std::size_t slot = slot_of(ending); index[slot].spec != nullptr; slot = (slot + 1) % slots) {
    const Spec* spec = index[slot].spec;
    if (index[slot].ending != ending || spec->name.size() != name.size()) continue;
    if (name.size() <= sizeof(ending) || is_word(name, spec->name)) return spec;
  }
  return nullptr;
}

std::uint16_t id_of(const Spec& spec) {
  return static_cast<std::uint16_t>(&spec - all_specs().data());
}

}  // namespace nearside::command
