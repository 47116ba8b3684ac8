#include "nearside/forward/error_check.hpp"

#include "nearside/forward/forwarder.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using upstream::Redirect;
using Question = ErrorCheck::Question;

// Redis may take a larger one in several reads, so a question ahead of it would prove nothing.
constexpr std::size_t largest_behind_question = 15 << 10;

// With `no_slot`, all the request's keys count.
Question question_for(std::string_view request, upstream::Slot slot, bool may_run_all) {
  const auto args = resp::split_request(request);
  const command::Call call = command::classify(args, request);
  // Any argument of a command without a row may be a key.
  const command::Keys keys = call.kind == command::Kind::unknown
                                 ? command::Keys(nullptr, call.args.subspan(1), 1)
                                 : call.keys;
  std::vector<std::string_view> words{"EXISTS"};
  for (std::size_t i = 0; i < keys.size(); ++i) {
    if (slot == upstream::no_slot || upstream::slot_of(keys[i]) == slot) words.push_back(keys[i]);
  }
  const std::size_t count = words.size() - 1;
  const std::string_view name = call.spec->name;
  if (may_run_all || !(name.starts_with("eval") || name.starts_with("fcall")))
    return {resp::command(words), count, !may_run_all};

  // No script has this for its hash, nor a function for its name. As a script, it does nothing.
  constexpr std::string_view nothing = "----------------------------------------";
  const std::string count_word = std::to_string(count);
  words[0] = name;
  words.insert(words.begin() + 1, {nothing, count_word});
  return {resp::command(words), count, false};
}

}  // namespace

Question ErrorCheck::question_ahead(std::string_view request, upstream::Slot slot,
                                    const upstream::Identity& identity) {
  if (request.size() > largest_behind_question) return {};
  const Question question = question_for(request, slot, identity.is_unrestricted());
  return question.may_be_refused ? Question() : question;
}

bool ErrorCheck::finds_keys_missing(std::string_view reply) const {
  const auto found = resp::integer_of(reply);
  return found && std::cmp_less(*found, keys_ahead);
}

std::shared_ptr<ErrorCheck> ErrorCheck::ask(Forwarder& forwarder, upstream::Identity& identity,
                                            int database, const Doubt& doubt) {
  upstream::Topology& topology = forwarder.topology();
  const auto redirect = upstream::parse_redirect(doubt.error);
  const bool says_try_again = redirect && redirect->kind == Redirect::Kind::try_again;
  // The keys were here just before the request. If an ASK is true, they are at its target now.
  const bool asks_target = doubt.passed_ahead && redirect && redirect->kind == Redirect::Kind::ask;
  upstream::Node* node =
      asks_target ? topology.find_primary(redirect->address, doubt.from) : &doubt.from;
  if (node == nullptr || (asks_target && node == &doubt.from)) return nullptr;

  const upstream::Slot slot = !redirect        ? upstream::no_slot
                              : says_try_again ? doubt.slot
                                               : redirect->slot;
  const Question question =
      question_for(doubt.request, slot, asks_target || identity.is_unrestricted());
  if (question.keys == 0 || (says_try_again && (question.keys == 1 || doubt.passed_ahead)))
    return nullptr;

  upstream::Connection* connection = nullptr;
  if (question.may_be_refused || (asks_target && !identity.is_unrestricted()))
    connection = forwarder.changes().find_inspector(*node);
  if (connection == nullptr || connection->login().database != database) {
    const auto use = doubt.on_replica && !asks_target ? upstream::LaneUse::replica
                                                      : identity.use_for(*node, database, true);
    connection = &identity.lane(*node, database, use).connection();
  }

  auto check = std::make_shared<ErrorCheck>();
  check->error = doubt.error;
  check->node = doubt.from.shared_from_this();
  check->asks_target = asks_target;
  const auto done = [check](const upstream::Query::Replies& replies, Time /*sent*/) {
    check->answer.give(check->node->loop(), replies.empty() ? "" : replies.back());
  };
  const bool is_asking = doubt.is_asking || asks_target;
  auto query = std::make_unique<upstream::Query>(is_asking ? 2 : 1, done);
  query->may_pause = true;
  Buffer& out = connection->send(std::move(query));
  if (is_asking) out.append(resp::asking);
  out.append(question.bytes);
  return check;
}

// A move may have gone on since the error: a slot's owner goes from TRYAGAIN to ASK to MOVED.
std::string ErrorCheck::confirmed_error() const {
  const std::string said = answer.value.value_or("");
  if (asks_target) return resp::integer_of(said).value_or(0) > 0 ? error : "";
  const auto claimed = upstream::parse_redirect(error);
  const auto given = upstream::parse_redirect(said);
  if (!claimed || !given || claimed->kind == Redirect::Kind::moved)
    return said == error ? said : "";
  const bool follows =
      claimed->kind == Redirect::Kind::try_again ||
      (given->kind != Redirect::Kind::try_again && given->address == claimed->address);
  return follows ? said : "";
}

}  // namespace nearside::core
