#pragma once

#include <cstdint>
#include <string_view>

#include "nearside/base/text.hpp"
#include "nearside/command/table.hpp"

namespace nearside::command {

// A cacheable read of one key, whose row alone says all that there is to know about it.
// It is left uninitialised, as a batch has many.
struct SimpleRead {
  const Spec* spec;
  const char* key;
  std::uint16_t key_size;
  std::uint16_t variant_size;  // the other arguments, which follow the key's CRLF
  std::uint16_t size;
};

// Finds the simple reads at the start of a client's input, faster than the scanner would.
class SimpleReads {
 public:
  explicit SimpleReads(std::string_view input) : input_(input) {}

  // False at the first command that is of another kind, or is not whole. Do not go on from there.
  bool take(SimpleRead& read) {
    const std::string_view whole = input_;
    // A pipeline mostly repeats its command.
    if (!head_.empty() && input_.starts_with(head_)) {
      input_.remove_prefix(head_.size());
    } else if (!take_head()) {
      return false;
    }
    const std::string_view key = take_word();
    const std::size_t behind_key = input_.size();
    for (int i = 2; i < args_; ++i) {
      if (take_word().empty()) return false;
    }
    read = {spec_, key.data(), static_cast<std::uint16_t>(key.size()),
            static_cast<std::uint16_t>(behind_key - input_.size()),
            static_cast<std::uint16_t>(whole.size() - input_.size())};
    return !key.empty();
  }

 private:
  static bool is_simple_read(const Spec& spec, int args) {
    return (spec.flags & (flag::cacheable | flag::hands_off)) == flag::cacheable &&
           (spec.kind == Kind::get || spec.kind == Kind::ordinary) &&
           spec.shape != resp::Shape::unknown && spec.keys.first == 1 && spec.keys.last == 1 &&
           (spec.arity < 0 ? args >= -spec.arity : args == spec.arity);
  }

  // Consumes a string of 1 to 999 bytes, spelled as client libraries do. Empty if there is none.
  std::string_view take_word() {
    if (input_.size() < 7 || input_[0] != '$' || input_[1] == '0') return {};
    std::size_t at = 1;
    std::size_t size = 0;
    for (; at < 4 && is_digit(input_[at]); ++at)
      size = size * 10 + static_cast<std::size_t>(input_[at] - '0');
    const std::size_t end = at + size + 4;
    if (end > input_.size() || input_[at] != '\r' || input_[at + 1] != '\n' ||
        input_[end - 2] != '\r' || input_[end - 1] != '\n')
      return {};
    const std::string_view word(&input_[at + 2], size);
    input_.remove_prefix(end);
    return word;
  }

  bool take_head() {
    const std::string_view whole = input_;
    if (whole.size() < 4 || whole[0] != '*' || !is_digit(whole[1]) || whole.substr(2, 2) != "\r\n")
      return false;
    args_ = whole[1] - '0';
    input_.remove_prefix(4);
    spec_ = find_spec(take_word());
    head_ = whole.substr(0, whole.size() - input_.size());
    return spec_ != nullptr && is_simple_read(*spec_, args_);
  }

  std::string_view input_;
  std::string_view head_;  // of the latest command: its count and its name
  const Spec* spec_ = nullptr;
  int args_ = 0;
};

}  // namespace nearside::command
