// The commands that Nearside adds to Redis's. Other modules register them here.
#pragma once

#include "nearside/base/text.hpp"
#include "nearside/client/client.hpp"
#include "nearside/command/call.hpp"
#include "nearside/proxy/rights.hpp"

namespace nearside::core {

struct AddedCommand {
  using Run = std::function<Step(Client&, const command::Call&)>;

  // As a row of the command table. The stages judge the command by its flags and keys.
  command::Spec spec;
  Run run;
  std::string_view usage;  // for CACHE.HELP
  std::string_view summary;
  // Whether these arguments make it a command about this process alone, with no key in Redis.
  bool (*is_local)(resp::Args args) = nullptr;
  // Beyond a login, and beyond what Redis checks when the command's work reaches it.
  std::function<std::vector<Right>(resp::Args args)> needs = {};
};

inline std::vector<Right> needs_admin(resp::Args /*args*/) {
  return {admin_right};
}

class AddedCommands {
 public:
  void add(AddedCommand added) {
    added.spec.kind = command::Kind::added;
    by_name_.emplace(added.spec.name, std::move(added));
  }

  // The name may be in any case. Null if there is none.
  const AddedCommand* find(std::string_view name) const {
    const auto found = by_name_.find(to_lower(name.substr(0, 32)));
    return found == by_name_.end() ? nullptr : &found->second;
  }
  const std::map<std::string_view, AddedCommand>& all() const { return by_name_; }

 private:
  std::map<std::string_view, AddedCommand> by_name_;
};

}  // namespace nearside::core
