#include "nearside/rules/read_only.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/command/table.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::rules {
namespace {

using command::Kind;
namespace flag = command::flag;

constexpr const char* refusal = "READONLY nearside: upstream.read_only is set";

bool mentions(resp::Args args, std::initializer_list<std::string_view> words) {
  return std::ranges::any_of(args, [&](std::string_view arg) {
    return std::ranges::any_of(words, [&](std::string_view word) { return is_word(arg, word); });
  });
}

bool may_write(const command::Call& call) {
  if (call.has(flag::reads)) return false;
  // With the wrong number of arguments, it is still the command that it names.
  const command::Spec* spec =
      call.kind == Kind::unknown ? command::find_spec(call.args[0]) : call.spec;
  if (spec == nullptr || call.kind == Kind::tunnel) return true;
  if (call.kind == Kind::added) return call.has(flag::writes | flag::annotates | flag::opaque);
  if (spec->kind == Kind::exec || spec->name == "pfcount") return false;
  if (spec->name == "function")
    return call.args.size() > 1 &&
           mentions(call.args.subspan(1, 1), {"load", "delete", "flush", "restore"});
  if (spec->name == "sort" || spec->name.starts_with("georadius")) {
    return call.args.size() > 2 && mentions(call.args.subspan(2), {"store", "storedist"});
  }
  return (spec->flags & (flag::writes | flag::opaque)) != 0;
}

}  // namespace

core::Interests ReadOnly::interest_in(const config::Rule& /*rule*/) const {
  using namespace core::interest;
  return router_.settings().upstream.read_only ? writes | deletes | other | jobs : 0;
}

// These may have STORE among their last arguments.
bool ReadOnly::needs_whole(const command::Call& call) const {
  return call.spec->name == "sort" || call.spec->name.starts_with("georadius");
}

core::Step ReadOnly::run(core::Client& client, const command::Call& call, core::Next next) {
  const std::string_view name = call.spec->name;
  if (name == "eval" || name == "evalsha" || name == "fcall") {
    const std::string read_only_name = std::string(name) + "_ro";
    std::vector<std::string_view> args(call.args.begin(), call.args.end());
    args[0] = read_only_name;
    const std::string bytes = resp::command(args);
    args = resp::split_request(bytes);
    command::Call renamed = command::classify(args, bytes);
    renamed.unfinished = call.unfinished;
    if (call.keys.empty()) renamed.keys = {};
    return next(renamed);
  }
  if (!may_write(call)) return next(call);
  if (call.kind != Kind::unknown) return router_.refuse(client, call, refusal);
  return router_.refuse(client, call,
                        fmt::format("{}, and this command is not known to be a read", refusal));
}

net::Async<> ReadOnly::before_job(core::Job& /*job*/, const core::Job::Commands* commands) {
  const auto is_read = [](const core::Job::Command& command) {
    return (command.flags & flag::reads) != 0;
  };
  if (commands != nullptr && !std::ranges::all_of(*commands, is_read))
    throw core::JobError(refusal);
  co_return;
}

}  // namespace nearside::rules
