#include "nearside/command/call.hpp"

#include <algorithm>
#include <string>

#include "forms.hpp"
#include "nearside/base/text.hpp"
#include "nearside/command/options.hpp"
#include "nearside/command/table.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::command {
namespace {

constexpr Spec unknown_command{
    "",
    -1,
    flag::of_any_unknown | flag::of_unknown_write | flag::blocks | flag::undescribed,
    {},
    resp::type::any,
    resp::Shape::unknown,
    Kind::unknown};

const Spec& spec_for(resp::Args args) {
  const Spec* spec = find_spec(args[0]);
  if (spec == nullptr) return unknown_command;
  if ((spec->flags & flag::container) != 0 && args.size() > 1) {
    const Spec* sub = find_spec(std::string(spec->name) + '|' + std::string(args[1].substr(0, 32)));
    if (sub != nullptr) spec = sub;
  } else if (args[0].size() > 6 && args[0].find('|') != std::string_view::npos) {
    return unknown_command;
  }
  return has_arity(args, spec->arity) ? *spec : unknown_command;
}

Keys find_keys(const KeySpec& spec, resp::Args args) {
  if (spec.count_at != 0) {
    const resp::Args rest = args.subspan(static_cast<std::size_t>(spec.count_at) + 1);
    const auto count = parse_integer(args[static_cast<std::size_t>(spec.count_at)]).value_or(-1);
    if (count < 0 || count > std::ssize(rest) / spec.step) return {};
    return {spec.first != 0 ? &args[1] : nullptr,
            rest.first(static_cast<std::size_t>(count * spec.step)),
            static_cast<std::size_t>(spec.step)};
  }
  if (spec.first == 0 || spec.first >= std::ssize(args)) return {};
  const auto last = spec.last < 0 ? std::ssize(args) + spec.last : spec.last;
  return {nullptr, resp::Args(args.begin() + spec.first, args.begin() + last + 1),
          static_cast<std::size_t>(spec.step)};
}

bool mentions(resp::Args args, std::string_view word) {
  return std::ranges::any_of(args, [&](std::string_view arg) { return is_word(arg, word); });
}

void read_set_options(Call& call) {
  const resp::Args options = call.args.subspan(3);
  if (!mentions(options, "nx") && !compares_value(call)) return;
  // With GET, the reply that means "you have the lock" is a null.
  call.flags |= mentions(options, "get") ? flag::hands_off | flag::always : flag::hands_off;
}

// An option that the table lacks may be a condition, and a subcommand may do anything.
void distrust(Call& call) {
  call.flags = (call.flags & ~flag::cacheable) | flag::unvouched;
  if (call.has(flag::writes)) call.flags |= flag::hands_off;
  if (call.spec->options.place == Options::Place::subcommand)
    call.flags = (call.flags & ~flag::reads) | flag::of_any_unknown | flag::of_unknown_write;
}

void read_stream_options(Call& call) {
  const resp::Args args = call.args;
  for (std::size_t i = 1; i < args.size(); ++i) {
    if (is_word(args[i], "group")) {
      i += 2;  // a group or a consumer may be named "block" or "streams"
    } else if (is_word(args[i], "block")) {
      call.flags |= flag::blocks | flag::dedicated;
    } else if (is_word(args[i], "streams")) {
      call.keys = {nullptr, args.subspan(i + 1, (args.size() - i - 1) / 2), 1};
      return;
    }
  }
}

}  // namespace

Call classify(resp::Args args, std::string_view bytes) {
  return classify_as(spec_for(args), args, bytes);
}

Call classify_as(const Spec& spec, resp::Args args, std::string_view bytes) {
  Call call{&spec, spec.kind, spec.flags, spec.shape, find_keys(spec.keys, args), args, bytes};
  switch (spec.kind) {
    case Kind::set: read_set_options(call); break;
    case Kind::conditional:
      if (mentions(args, "nx") || mentions(args, "fnx")) call.flags |= flag::hands_off;
      break;
    case Kind::del:
      if (compares_value(call)) call.kind = Kind::ordinary;
      break;
    case Kind::stream_read: read_stream_options(call); break;
    case Kind::counted_pop:
    case Kind::rank:
      if (std::ssize(args) > -spec.arity) call.shape = resp::Shape::null_array;
      break;
    case Kind::script_debug:
      if (is_word(args[2], "yes") || is_word(args[2], "sync")) call.kind = Kind::tunnel;
      break;
    case Kind::scan_page:
      if (args[2] != "0") call.flags &= ~flag::cacheable;
      break;
    case Kind::sort:
      if (mentions(args.subspan(2), "by") || mentions(args.subspan(2), "get"))
        call.flags = flag::reads | flag::any_key;
      break;
    case Kind::series_read:
      if (mentions(args.subspan(2), "latest"))
        call.flags = (call.flags & ~flag::cacheable) | flag::any_key;
      if (mentions(args.subspan(2), "block")) call.flags |= flag::blocks | flag::dedicated;
      break;
    case Kind::vector_search:
      if (mentions(args.subspan(2), "withscores") && mentions(args.subspan(2), "withattribs"))
        call.shape = resp::Shape::unknown;
      break;
    case Kind::json_get:
      // FORMAT is refused in RESP2.
      if (mentions(args.subspan(2), "format")) call.shape = resp::Shape::unknown;
      break;
    case Kind::config_set:
      if (mentions(args, "requirepass")) call.flags |= flag::unannounced | flag::access;
      break;
    default: break;
  }
  if (!has_known_form(spec, args)) distrust(call);
  if (call.has(flag::cacheable) && call.keys.empty()) call.flags &= ~flag::cacheable;
  return call;
}

bool hides_keys(const Call& call) {
  const KeySpec& keys = call.spec->keys;
  const std::size_t known = call.unfinished->known;
  if (keys.count_at != 0) {
    const auto count_at = std::size_t{static_cast<std::uint8_t>(keys.count_at)};
    return count_at >= known || parse_integer(call.args[count_at]).value_or(0) >
                                    static_cast<std::int64_t>(known - count_at - 1) / keys.step;
  }
  if (keys.first == 0) return false;
  const auto count = static_cast<std::int64_t>(known + call.unfinished->missing);
  const std::int64_t last = keys.last < 0 ? count + keys.last : keys.last;
  return last - (last - keys.first) % keys.step >= static_cast<std::int64_t>(known);
}

std::string outline_of(const Call& call) {
  constexpr std::size_t longest_option = 64;
  constexpr std::size_t most_behind_keys = 16;
  std::vector<std::string_view> words;
  std::size_t keys = 0;
  std::size_t behind_keys = 0;
  for (const std::string_view arg : call.args) {
    if (keys == call.keys.size() && ++behind_keys > most_behind_keys) break;
    const bool is_key = keys < call.keys.size() && call.keys[keys].data() == arg.data();
    if (is_key) ++keys;
    words.push_back(is_key || arg.size() <= longest_option ? arg : "");
  }
  return resp::command(words);
}

Call as_transaction(std::string_view bytes, Flags flags) {
  const Spec* exec = find_spec("exec");
  const Flags kept =
      flags & (flag::dedicated | flag::unannounced | flag::unvouched | flag::lingers);
  return {exec, Kind::exec, (exec->flags & ~flag::dedicated) | kept, resp::Shape::plain, {},
          {},   bytes};
}

bool compares_value(const Call& call) {
  if (call.kind == Kind::set) return std::ranges::any_of(call.args.subspan(3), is_comparison);
  return call.spec->name == "delifeq" || (call.spec->name == "delex" && call.args.size() > 2);
}

bool is_hand_off(Flags flags, std::string_view reply) {
  if ((flags & flag::hands_off) == 0) return false;
  if ((flags & flag::always) != 0) return true;
  const bool is_zero_or_empty = reply.substr(1) == "0\r\n";
  return !resp::is_error(reply) && !resp::is_null(reply) && !is_zero_or_empty;
}

}  // namespace nearside::command
