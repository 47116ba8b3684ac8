#include "support/look_alike.hpp"

#include "nearside/base/text.hpp"
#include "nearside/resp/reply_scanner.hpp"

namespace nearside::test {
namespace {

// A made-up reply travels through Redis inside a PING, so that it keeps its place among the others.
const std::string made_up = "look-alike:";

void pump_frames(sim::Line& from, sim::Line& to,
                 const std::function<void(std::string& frame)>& change) {
  std::string input;
  while (from.read(input, never) == sim::Line::Read::some) {
    std::string output;
    for (resp::ReplyScanner scanner; !input.empty() && scanner.scan(input) == resp::Scan::complete;
         scanner = {}) {
      std::string frame = input.substr(0, scanner.size());
      input.erase(0, frame.size());
      change(frame);
      output += frame;
    }
    to.write(output, never);
  }
  to.socket().end_writing();
}

}  // namespace

LookAlike::LookAlike(int redis_port, Habits habits) : habits_(std::move(habits)) {
  actors_.emplace_back([this, redis_port] { accept_all(redis_port); });
}

void LookAlike::accept_all(int redis_port) {
  for (;;) {
    const Pair& pair = pairs_.emplace_back(
        Pair{door_.accept(), sim::Line::dial("look-alike", loopback(redis_port))});
    if (!pair.far) {
      pairs_.pop_back();
      continue;
    }
    actors_.emplace_back([this, &pair] { pass_commands(pair); });
    actors_.emplace_back([this, &pair] { pass_replies(pair); });
  }
}

void LookAlike::pass_commands(const Pair& pair) const {
  pump_frames(*pair.near, *pair.far, [before = habits_.before](std::string& frame) {
    const auto parts = resp::scalars_of(frame);
    Strings command(parts.begin(), parts.end());
    const std::string reply = before(command);
    frame = encode(reply.empty() ? command : Strings{"PING", made_up + reply});
  });
}

void LookAlike::pass_replies(const Pair& pair) const {
  pump_frames(*pair.far, *pair.near, [this](std::string& frame) {
    if (frame.starts_with('$') && resp::text_of(frame).starts_with(made_up)) {
      frame = std::string(resp::text_of(frame).substr(made_up.size()));
    } else {
      habits_.after(frame);
    }
  });
}

bool starts_with_words(const Strings& command, const std::string& start) {
  const Strings wanted = words(start);
  return command.size() >= wanted.size() &&
         std::equal(wanted.begin(), wanted.end(), command.begin(),
                    [](const std::string& word, const std::string& given) {
                      return is_word(given, word);
                    });
}

}  // namespace nearside::test
