// Which commands can be run on a value that is in an envelope.
#include <algorithm>

#include "nearside/base/text.hpp"
#include "nearside/command/table.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/values/values.hpp"

namespace nearside::values {
namespace {

constexpr auto on_part_of_a_string = std::to_array<std::string_view>(
    {"append", "bitcount", "bitfield", "bitfield_ro", "bitop", "bitpos", "digest", "getbit",
     "getrange", "lcs", "pfadd", "pfcount", "pfmerge", "setbit", "setrange", "strlen", "substr"});

constexpr auto storing_no_plain_text = std::to_array<std::string_view>(
    {"cache.set", "del", "delex", "expire", "expireat", "getdel", "getex", "getset", "move", "mset",
     "msetnx", "persist", "pexpire", "pexpireat", "psetex", "set", "setex", "setnx", "unlink"});

constexpr auto moving = std::to_array<std::string_view>({"copy", "rename", "renamenx"});

bool stores_encrypted(const config::Rules& rules, resp::Args args) {
  for (std::size_t i = 2; i + 1 < args.size(); ++i) {
    if ((is_word(args[i], "store") || is_word(args[i], "storedist")) &&
        rules.match(args[i + 1]).encrypt)
      return true;
  }
  return false;
}

// A pattern of SORT can name any key that starts with what comes before its star.
bool sort_reaches_envelopes(const config::Rules& rules, resp::Args args) {
  for (std::size_t i = 2; i + 1 < args.size(); ++i) {
    const std::size_t star = args[i + 1].find('*');
    const std::string_view start = args[i + 1].substr(0, star);
    if (star == std::string_view::npos || (!is_word(args[i], "get") && !is_word(args[i], "by")))
      continue;
    if (rules.match(start).has_codec() ||
        std::ranges::any_of(rules.all(), [&](const config::Rule& rule) {
          return rule.has_codec() && rule.prefix.starts_with(start);
        })) {
      return true;
    }
  }
  return stores_encrypted(rules, args);
}

}  // namespace

std::string_view find_objection(const config::Rules& rules, const command::Call& call) {
  namespace flag = command::flag;

  const std::string_view name = call.spec->name;
  if (name.starts_with("sort") && sort_reaches_envelopes(rules, call.args))
    return "ERR nearside: SORT would reach keys under a rule with compress or encrypt";
  if (call.kind == command::Kind::unknown) {
    const bool may_write = !call.has(flag::reads) && call.args.size() > 1 &&
                           rules.match(call.args[1]).encrypt &&
                           command::find_spec(call.args[0]) == nullptr;
    return may_write
               ? "ERR nearside: an unknown command could store plain text under a rule with encrypt"
               : "";
  }

  std::size_t sealed = 0;
  bool is_encrypted = false;
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    const config::Rule& rule = rules.match(call.keys[i]);
    sealed += rule.has_codec() ? 1U : 0U;
    is_encrypted = is_encrypted || rule.encrypt;
  }
  is_encrypted =
      is_encrypted || (name.starts_with("georadius") && stores_encrypted(rules, call.args));
  const auto is_among = [&](const auto& names) { return std::ranges::count(names, name) > 0; };
  if (sealed > 0 && is_among(on_part_of_a_string))
    return "ERR nearside: under a rule with compress or encrypt, a value can only be read or "
           "written whole";
  if (sealed > 0 && command::compares_value(call))
    return "ERR nearside: under a rule with compress or encrypt, Redis cannot compare a value";
  if (sealed > 0 && is_among(moving) && (is_encrypted || sealed < call.keys.size()))
    return "ERR nearside: under a rule with compress or encrypt, the value would not be readable "
           "by its new name";
  if (is_encrypted && call.has(flag::writes | flag::opaque) && !is_among(storing_no_plain_text))
    return "ERR nearside: this command could store plain text under a rule with encrypt";
  return "";
}

}  // namespace nearside::values
