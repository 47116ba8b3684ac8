// A flat MessagePack array of integers and byte strings, which every stored format is made of.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <stdexcept>
#include <string>
#include <variant>
#include <vector>

namespace nearside::codec {

// Stored bytes that cannot be read. The text says why.
class Unreadable : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

using Item = std::variant<std::int64_t, std::string_view>;

std::string pack(std::span<const Item> items);
inline std::string pack(std::initializer_list<Item> items) {
  return pack(std::span(items.begin(), items.size()));
}

// It refers to the bytes. Every call throws Unreadable if they hold something else.
class Record {
 public:
  explicit Record(std::string_view bytes);

  bool done() const { return next_ == items_.size(); }
  std::int64_t number() { return take<std::int64_t>(); }
  std::string_view bytes() { return take<std::string_view>(); }

 private:
  template <typename Type>
  Type take() {
    const Type* item = done() ? nullptr : std::get_if<Type>(&items_[next_++]);
    if (item == nullptr) throw Unreadable("a field is missing or of the wrong type");
    return *item;
  }

  std::vector<Item> items_;
  std::size_t next_ = 0;
};

}  // namespace nearside::codec
