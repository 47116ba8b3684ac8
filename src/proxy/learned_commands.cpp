#include "nearside/proxy/learned_commands.hpp"

#include "nearside/base/text.hpp"
#include "nearside/command/table.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using namespace std::chrono_literals;
namespace flag = command::flag;

constexpr std::size_t most_names = 1024;
constexpr std::size_t longest_name = 64;

// A command waits for one question at most.
struct HasAsked {};

// The row is the name, the arity, the flags, and the first key, the last key and the step.
std::optional<command::Spec> read_row(std::string_view reply) {
  const auto rows = resp::elements_of(reply);
  const auto row = resp::elements_of(rows.empty() ? "" : rows[0]);
  if (row.size() < 6) return std::nullopt;
  const auto number = [&](std::size_t i) { return resp::integer_of(row[i]).value_or(0); };
  const auto has = [flags = resp::scalars_of(row[2])](std::string_view name) {
    return std::ranges::count(flags, name) > 0;
  };
  const std::int64_t least = std::abs(number(1));
  if (least < 1 || least > INT8_MAX) return std::nullopt;

  // It still takes a dedicated connection: a module may block, and words its reply for each
  // protocol.
  command::Spec spec{"",
                     static_cast<std::int8_t>(number(1)),
                     flag::dedicated | flag::blocks,
                     {},
                     resp::Shape::unknown,
                     command::Kind::unknown};
  const std::int64_t first = number(3);
  const std::int64_t last = number(4) < 0 ? least + number(4) : number(4);
  const bool has_fixed_keys = first > 0 && first <= last && last < least && number(5) > 0 &&
                              number(5) <= INT8_MAX && !has("movablekeys");
  if (has_fixed_keys)
    spec.keys = {static_cast<std::int8_t>(first), static_cast<std::int8_t>(number(4)),
                 static_cast<std::int8_t>(number(5))};

  if (!has("readonly") || has("write") || has("may_replicate")) {
    spec.flags |= flag::opaque;
  } else {
    spec.flags |= has_fixed_keys ? flag::reads : flag::reads | flag::any_key;
  }
  return spec;
}

}  // namespace

bool LearnedCommands::refine(Client& client, command::Call& call) {
  if (call.args[0].size() > longest_name || command::find_spec(call.args[0]) != nullptr)
    return true;
  if (!topology_.is_ready() && !topology_.is_unreachable()) {
    topology_.wait(client.task());
    return false;
  }
  const std::string name = to_lower(call.args[0]);
  if (by_name_.size() >= most_names)
    std::erase_if(by_name_, [&](const auto& item) {
      return !item.second.is_being_asked && item.second.good_until < client.now();
    });
  if (by_name_.size() >= most_names && !by_name_.contains(name)) return true;

  Known& known = by_name_[name];
  const bool is_good = client.now() < known.good_until &&
                       (known.spec || known.asked_as == client.session().identity()->id());
  if (!is_good && !known.is_being_asked && client.attempt().find<HasAsked>() == nullptr &&
      topology_.is_ready() && topology_.home().is_available())
    ask(client, name, known);
  if (known.is_being_asked && !known.spec) {
    client.attempt().get<HasAsked>();
    known.waiting.add(client.task());
    return false;
  }
  if (known.spec && command::has_arity(call.args, known.spec->arity))
    call = command::classify_as(*known.spec, call.args, call.bytes);
  return true;
}

void LearnedCommands::ask(Client& client, const std::string& name, Known& known) {
  upstream::Identity& identity = *client.session().identity();
  known.is_being_asked = true;
  known.asked_as = identity.id();
  const auto done = [&known, &loop = topology_.environment().loop](
                        const upstream::Query::Replies& replies, Time /*sent*/) {
    if (!replies.empty() && !resp::is_error(replies[0])) known.spec = read_row(replies[0]);
    // A module may be loaded at any time.
    known.good_until = read_clock() + (known.spec ? 60s : 5s);
    known.is_being_asked = false;
    loop.wake(known.waiting);
  };
  identity.control(topology_.home())
      .send(std::make_unique<upstream::Query>(1, done))
      .append(resp::command({"COMMAND", "INFO", name}));
}

}  // namespace nearside::core
