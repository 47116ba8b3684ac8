#include "nearside/command/absent.hpp"

#include <algorithm>
#include <array>

#include "nearside/base/text.hpp"
#include "nearside/resp/request_scanner.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::command {
namespace {

// What a command says about a missing key. Commands with options are left out: Redis would check
// those first, and only it knows how.
struct Answer {
  std::string_view command;
  std::string_view reply;     // in RESP3
  std::size_t each_from = 0;  // if not 0, an array with `reply` for each argument from this one on
  std::size_t args = 0;       // if not 0, there must be exactly this many
  std::size_t numbers_from = 0;  // if not 0, the arguments from this one on must be integers
};

constexpr std::string_view null = "_\r\n";
constexpr std::string_view zero = ":0\r\n";
constexpr std::string_view empty = "*0\r\n";

// clang-format off
constexpr auto answers = std::to_array<Answer>({
    {"get", null}, {"mget", null, 1}, {"exists", zero}, {"type", "+none\r\n"}, {"strlen", zero},
    {"getrange", "$0\r\n\r\n", 0, 4, 2},
    {"hget", null}, {"hmget", null, 2}, {"hgetall", "%0\r\n"}, {"hkeys", empty}, {"hvals", empty},
    {"hlen", zero}, {"hexists", zero}, {"hstrlen", zero},
    {"llen", zero}, {"lindex", null, 0, 3, 2}, {"lrange", empty, 0, 4, 2},
    {"scard", zero}, {"sismember", zero}, {"smismember", zero, 2}, {"smembers", "~0\r\n"},
    {"zcard", zero}, {"zscore", null}, {"zmscore", null, 2}, {"zrank", null, 0, 3},
    {"zrevrank", null, 0, 3}, {"zrange", empty, 0, 4, 2}, {"zrevrange", empty, 0, 4, 2},
});
// clang-format on

const Answer* find_answer(const Call& call) {
  const auto answer = std::ranges::find(answers, call.spec->name, &Answer::command);
  if (answer == answers.end() || (answer->args != 0 && answer->args != call.args.size()))
    return nullptr;
  for (std::size_t i = answer->numbers_from; i != 0 && i < call.args.size(); ++i) {
    if (!parse_integer(call.args[i])) return nullptr;
  }
  return &*answer;
}

}  // namespace

void AbsentReply::write(Buffer& out, resp::Protocol protocol) const {
  if (times) resp::write_array(out, *times);
  for (std::size_t i = 0; i < times.value_or(1); ++i)
    resp::write_reply(out, frame, resp::Shape::plain, protocol);
}

std::optional<AbsentReply> reply_if_absent(const Call& call) {
  const Answer* answer = find_answer(call);
  if (answer == nullptr) return std::nullopt;
  if (answer->each_from == 0) return AbsentReply{answer->reply};
  return AbsentReply{answer->reply, call.args.size() - answer->each_from};
}

// With a field or a range in the request, the same reply could come from a key that exists.
std::optional<std::string_view> key_shown_absent(std::string_view request, std::string_view reply) {
  if (std::ranges::find(answers, reply, &Answer::reply) == answers.end()) return std::nullopt;
  const auto args = resp::split_request(request);
  if (args.size() != 2) return std::nullopt;
  const Answer* answer = find_answer(classify(args, request));
  return answer != nullptr && answer->reply == reply ? std::optional(args[1]) : std::nullopt;
}

}  // namespace nearside::command
