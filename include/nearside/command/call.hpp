// A request together with what the command table, and its own arguments, say about it.
#pragma once

#include "nearside/command/spec.hpp"

namespace nearside::command {

// The keys among a command's arguments: at most one on its own, then a regular run.
class Keys {
 public:
  Keys() = default;
  Keys(const std::string_view* lone, resp::Args run, std::size_t step)
      : lone_(lone), run_(run), step_(step) {}

  std::size_t size() const {
    return (lone_ != nullptr ? 1 : 0) + (step_ == 1 ? run_.size() : (run_.size() + 1) / 2);
  }
  bool empty() const { return size() == 0; }
  std::string_view operator[](std::size_t index) const {
    if (lone_ == nullptr) return run_[index * step_];
    return index == 0 ? *lone_ : run_[(index - 1) * step_];
  }

 private:
  const std::string_view* lone_ = nullptr;
  resp::Args run_;
  std::size_t step_ = 1;  // 1 or 2
};

struct Call {
  const Spec* spec = nullptr;
  Kind kind = Kind::unknown;
  Flags flags = 0;
  resp::Shape shape = resp::Shape::unknown;
  Keys keys;
  resp::Args args;
  std::string_view bytes;  // the encoded request

  bool has(Flags any) const { return (flags & any) != 0; }
};

inline bool has_arity(resp::Args args, int arity) {
  return arity < 0 ? std::ssize(args) >= -arity : std::ssize(args) == arity;
}

// A call with the wrong number of arguments counts as unknown: Redis may know better.
Call classify(resp::Args args, std::string_view bytes);

// Whether it writes only if the present value is, or is not, a given one.
bool compares_value(const Call& call);

// Whether the reply makes a call with these flags a hand-off.
bool is_hand_off(Flags flags, std::string_view reply);

}  // namespace nearside::command
