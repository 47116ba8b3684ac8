#include "nearside/proxy/learned_commands.hpp"

#include "nearside/base/text.hpp"
#include "nearside/command/table.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t most_names = 1024;
constexpr std::size_t longest_name = 64;

// A command waits for one question at most.
struct HasAsked {};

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
  const bool is_good =
      client.now() < known.good_until &&
      (!known.description.empty() || known.asked_as == client.session().identity()->id());
  if (!is_good && !known.is_being_asked && client.attempt().find<HasAsked>() == nullptr &&
      topology_.is_ready() && topology_.home().is_available())
    ask(client, name, known);
  if (known.is_being_asked && known.description.empty()) {
    client.attempt().get<HasAsked>();
    known.waiting.add(client.task());
    return false;
  }
  if (const command::Spec* spec = known.description.spec_for(call.args))
    call = command::classify_as(*spec, call.args, call.bytes);
  return true;
}

void LearnedCommands::ask(Client& client, const std::string& name, Known& known) {
  upstream::Identity& identity = *client.session().identity();
  known.is_being_asked = true;
  known.asked_as = identity.id();
  const auto done = [&known, &loop = topology_.environment().loop](
                        const upstream::Query::Replies& replies, Time /*sent*/) {
    const auto rows = resp::elements_of(replies.empty() ? std::string_view() : replies[0]);
    if (!rows.empty()) known.description = command::Description(rows[0]);
    // A module may be loaded at any time.
    known.good_until = read_clock() + (known.description.empty() ? 5s : 60s);
    known.is_being_asked = false;
    loop.wake(known.waiting);
  };
  identity.control(topology_.home())
      .send(std::make_unique<upstream::Query>(1, done))
      .append(resp::command({"COMMAND", "INFO", name}));
}

}  // namespace nearside::core
