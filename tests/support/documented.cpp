#include "support/documented.hpp"

#include <absl/strings/str_split.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::test {
namespace {

using Argument = DocumentedCommands::Argument;

struct Sample {
  const char* key;      // its name is that of its type's group in COMMAND DOCS
  const char* command;  // the server has this type if it knows this command
  const char* setup;
  const char* reads;
};

constexpr auto samples = std::to_array<Sample>({
    {"string", "set", "SET string 7|PEXPIREAT string 4100000000000", "GET string"},
    {"hash", "hset", "HSET hash a 1 b 2", "HGETALL hash"},
    {"list", "rpush", "RPUSH list a b 1", "LRANGE list 0 -1"},
    {"set", "sadd", "SADD set 1 2", "SORT_RO set ALPHA"},
    {"sorted-set", "zadd", "ZADD sorted-set 1 a 2 b", "ZRANGE sorted-set 0 -1 WITHSCORES"},
    {"geo", "geoadd", "GEOADD geo 1 1 a 2 2 b", "ZRANGE geo 0 -1 WITHSCORES"},
    {"hyperloglog", "pfadd", "PFADD hyperloglog a", "GET hyperloglog"},
    {"stream", "xadd",
     "XADD stream 1-1 a 1|XADD stream 2-1 b 2|XGROUP CREATE stream a 0|XREADGROUP GROUP a a COUNT "
     "1 STREAMS stream >",
     "XRANGE stream - +"},
    {"array", "arset", "ARSET array 0 a b 1", "ARSCAN array 0 99|ARNEXT array|ARLEN array"},
    {"module", "vadd", "VADD module VALUES 2 1 2 a SETATTR {}|VADD module VALUES 2 2 1 b",
     "VRANGE module - +|VGETATTR module a|VEMB module a"},
    {"absent", "get", "DEL absent", "EXISTS absent"},
});

std::string text_in(std::string_view map, std::string_view name) {
  return std::string(resp::text_of(resp::field_of(map, name)));
}

// NOLINTNEXTLINE(misc-no-recursion): arguments nest a few deep
std::vector<Argument> read_arguments(std::string_view docs) {
  std::vector<Argument> arguments;
  for (const std::string_view each : resp::elements_of(resp::field_of(docs, "arguments"))) {
    const auto flags = resp::scalars_of(resp::field_of(each, "flags"));
    arguments.push_back({text_in(each, "name"), text_in(each, "type"), text_in(each, "token"),
                         std::ranges::count(flags, "optional") > 0,
                         std::ranges::count(flags, "multiple") > 0, read_arguments(each)});
  }
  return arguments;
}

// A key that expires while the test looks at it would differ from its twin.
bool expires_soon(const Strings& command) {
  const std::string name = to_lower(command[0]);
  for (std::size_t i = 2; i < command.size(); ++i) {
    const bool is_ttl = is_word(command[i - 1], "ex") || is_word(command[i - 1], "px") ||
                        (i == 2 && (name.ends_with("expire") || name.ends_with("setex")));
    const std::int64_t number = parse_integer(command[i]).value_or(0);
    if (is_ttl && number > 0 && number < 1000) return true;
  }
  return false;
}

}  // namespace

DocumentedCommands::DocumentedCommands(const Redis& server, unsigned seed,
                                       const std::function<bool(const std::string&)>& is_wanted)
    : random_(seed), is_wanted_(is_wanted), setup_{"FLUSHALL"} {
  Conn conn = server.connect();
  conn("HELLO 3");
  for (const Sample& sample : samples) {
    if (conn(fmt::format("COMMAND INFO {}", sample.command)) == "*1\r\n_\r\n") continue;
    for (const auto& line : absl::StrSplit(sample.setup, '|')) setup_.emplace_back(line);
    reads_[sample.key] = absl::StrSplit(sample.reads, '|');
  }
  const std::string docs = conn("COMMAND DOCS");
  const auto items = resp::elements_of(docs);
  for (std::size_t i = 0; i < items.size(); i += 2) {
    const auto subcommands = resp::elements_of(resp::field_of(items[i + 1], "subcommands"));
    if (subcommands.empty()) add(to_lower(resp::text_of(items[i])), items[i + 1], conn);
    for (std::size_t j = 0; j < subcommands.size(); j += 2)
      add(to_lower(resp::text_of(subcommands[j])), subcommands[j + 1], conn);
  }
  std::ranges::sort(commands_, {}, &Command::name);  // the server's order changes from run to run
}

void DocumentedCommands::add(const std::string& name, std::string_view docs, Conn& server) {
  if (!is_wanted_(name)) return;
  const std::string group = text_in(docs, "group");
  const bool is_random =
      count_of(server("COMMAND INFO " + name), "nondeterministic_output\r") > 0 ||
      std::ranges::count(words("vinfo vlinks vrandmember xinfo|stream"), name) > 0 ||
      group == "server";
  commands_.push_back(
      {name, reads_.contains(group) ? group : "string", is_random, read_arguments(docs)});
}

Strings DocumentedCommands::build(const Command& command) {
  for (;;) {
    Strings out = absl::StrSplit(command.name, '|');
    const std::size_t first = out.size();
    count_ = 1 + below(2);
    for (const Argument& argument : command.arguments) write(argument, command, out);
    if (below(3) == 0) damage(out, first);
    if (!expires_soon(out)) return out;
  }
}

// NOLINTNEXTLINE(misc-no-recursion)
void DocumentedCommands::write(const Argument& argument, const Command& command, Strings& out) {
  if (argument.is_optional && below(2) == 0) return;
  if (!argument.token.empty()) out.push_back(argument.token);
  for (std::size_t i = 0; i < (argument.is_multiple ? count_ : 1); ++i) {
    if (argument.type == "oneof") {
      write(argument.parts[below(argument.parts.size())], command, out);
    } else if (argument.type == "block") {
      for (const Argument& part : argument.parts) write(part, command, out);
    } else if (argument.name.starts_with("vector") && out.back() == "VALUES") {
      out.insert(out.end(), {"2", "1", "3"});
    } else if (argument.type != "pure-token") {
      out.push_back(value_for(argument, command));
    }
  }
}

std::string DocumentedCommands::value_for(const Argument& argument, const Command& command) {
  const std::string& name = argument.name;
  if (argument.type == "key")
    return below(4) != 0
               ? command.key
               : std::next(reads_.begin(), static_cast<long>(below(reads_.size())))->first;
  if (name.starts_with("num") && argument.token.empty()) return std::to_string(count_);
  if (name.ends_with("digest")) return one_of({"0123456789abcdef", "abc"});
  if (argument.type == "unix-time" || name.ends_with("seconds"))
    return one_of({"0", "4000000000000", "4000000000000"});
  if (argument.type == "integer") return one_of({"0", "1", "1", "2", "-1"});
  if (argument.type == "double") return one_of({"0", "1", "1.5", "900"});
  if (command.key == "stream" && name != "group" && name != "consumer")
    return one_of({"1-1", "3-1", "0", "a", "-", "+", ">"});
  if (name == "encoding") return "u4";
  if (name == "min" || name == "max" || name == "start" || name == "stop" || name == "end")
    return one_of({"0", "9", "-", "+"});
  return one_of({"a", "a", "b", "1", "7", "new"});
}

void DocumentedCommands::damage(Strings& command, std::size_t first) {
  const std::string junk =
      one_of({"abc", "", "-7", "99999999999999999999", "NOSUCH", "GET", "a\r\n"});
  const auto at = command.begin() + static_cast<long>(first + below(command.size() - first + 1));
  if (at == command.end() || below(4) == 0) {
    command.insert(at, junk);
  } else if (below(3) == 0) {
    command.erase(at);
  } else if (below(2) == 0) {
    std::swap(*at, command.back());
  } else {
    *at = junk;
  }
}

}  // namespace nearside::test
