// Commands that Nearside adds to Redis's. Other modules register them here.
#pragma once

#include <functional>
#include <map>
#include <string>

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

}  // namespace nearside::proxy
