// Commands that Nearside adds to Redis's. Other modules register them here.
#pragma once

#include <functional>
#include <map>
#include <string>

#include "nearside/base/text.hpp"
#include "nearside/command/call.hpp"
#include "nearside/proxy/client.hpp"

namespace nearside::proxy {

struct AddedCommand {
  int arity;  // as in Redis
  std::function<Step(Client&, const command::Call&)> run;
  std::string_view usage;  // for CACHE.HELP
  std::string_view summary;

  bool takes_key_first() const { return usage.find(" <key>") == usage.find(' '); }
};

using AddedCommands = std::map<std::string, AddedCommand, std::less<>>;  // by lower-case name

// The name and the command that a request is for, or null.
inline const AddedCommands::value_type* find_added(const AddedCommands& all, resp::Args args) {
  const auto found = all.find(to_lower(args[0].substr(0, 32)));
  return found == all.end() ? nullptr : &*found;
}

}  // namespace nearside::proxy
