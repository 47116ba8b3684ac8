#include "read_only.hpp"

#include <algorithm>

#include "nearside/base/text.hpp"
#include "nearside/command/table.hpp"
#include "nearside/proxy/local_answers.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::proxy {
namespace {

using command::Kind;
namespace flag = command::flag;

bool mentions(resp::Args args, std::initializer_list<std::string_view> words) {
  return std::ranges::any_of(args, [&](std::string_view arg) {
    return std::ranges::any_of(words, [&](std::string_view word) { return is_word(arg, word); });
  });
}

bool may_write(const command::Call& call) {
  // With the wrong number of arguments, it is still the command that it names.
  const command::Spec* spec =
      call.kind == Kind::unknown ? command::find_spec(call.args[0]) : call.spec;
  if (spec == nullptr || call.kind == Kind::tunnel) return true;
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

std::optional<Step> keep_read_only(Client& client, const command::Call& call) {
  const std::string_view name = call.spec->name;
  if (name == "eval" || name == "evalsha" || name == "fcall") {
    const std::string read_only_name = std::string(name) + "_ro";
    std::vector<std::string_view> args(call.args.begin(), call.args.end());
    args[0] = read_only_name;
    const std::string bytes = resp::command(args);
    args = resp::split_request(bytes);
    return route(client, command::classify(args, bytes));
  }
  if (!may_write(call)) return std::nullopt;
  return refuse(client, call,
                call.kind == Kind::unknown ? "READONLY nearside: upstream.read_only is set, and "
                                             "this command is not known to be a read"
                                           : read_only_error);
}

std::optional<Step> await_writable(Client& client, const command::Call& call) {
  if (client.proxy().settings.upstream.read_only) return refuse(client, call, read_only_error);
  if (!client.proxy().topology.is_ready()) return await_topology(client, false);
  return std::nullopt;
}

}  // namespace nearside::proxy
