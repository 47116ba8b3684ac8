// Lets other modules keep state with a client without the client knowing their types. There is at
// most one value of each type.
#pragma once

#include <any>
#include <forward_list>

namespace nearside::core {

class Attachments {
 public:
  template <typename Value>
  Value* find() {
    for (std::any& attached : values_) {
      if (auto* value = std::any_cast<Value>(&attached)) return value;
    }
    return nullptr;
  }

  // It is made on first use.
  template <typename Value>
  Value& get() {
    Value* found = find<Value>();
    return found != nullptr ? *found : values_.emplace_front().emplace<Value>();
  }

  void clear() { values_.clear(); }

 private:
  std::forward_list<std::any> values_;
};

}  // namespace nearside::core
