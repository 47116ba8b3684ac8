// Rows for a command that is not in the table, made from what COMMAND INFO says of it. They assume
// the worst of all that Redis does not say.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "nearside/command/call.hpp"

namespace nearside::command {

class Description {
 public:
  Description() = default;
  explicit Description(std::string_view row);  // one element of the reply

  bool empty() const { return !spec_; }
  const Spec* spec_for(resp::Args args) const;  // null if none fits them

 private:
  std::optional<Spec> spec_;
  std::map<std::string, Spec> subcommands_;
};

}  // namespace nearside::command
