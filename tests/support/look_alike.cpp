#include "support/look_alike.hpp"

#include <sys/socket.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/reply_scanner.hpp"

namespace nearside::test {
namespace {

// A made-up reply travels through Redis inside a PING, so that it keeps its place among the others.
const std::string made_up = "look-alike:";

void pump_frames(int from, int to, const std::function<void(std::string& frame)>& change) {
  std::string input;
  std::vector<char> chunk(64 << 10);
  for (ssize_t size = 0; (size = recv(from, chunk.data(), chunk.size(), 0)) > 0;) {
    input.append(chunk.data(), static_cast<std::size_t>(size));
    std::string output;
    for (resp::ReplyScanner scanner; !input.empty() && scanner.scan(input) == resp::Scan::complete;
         scanner = {}) {
      std::string frame = input.substr(0, scanner.size());
      input.erase(0, frame.size());
      change(frame);
      output += frame;
    }
    send(to, output.data(), output.size(), MSG_NOSIGNAL);
  }
  shutdown(to, SHUT_WR);
}

}  // namespace

LookAlike::LookAlike(int redis_port, Habits habits)
    : habits_(std::move(habits)), acceptor_([this, redis_port] {
        while (net::Descriptor near{accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC)}) {
          net::tune_tcp(near.get());
          Pair& pair = pairs_.emplace_back(Pair{std::move(near), dial(loopback(redis_port))});
          pair.there = std::jthread([this, &pair] { pass_commands(pair); });
          pair.back = std::jthread([this, &pair] { pass_replies(pair); });
        }
      }) {}

LookAlike::~LookAlike() {
  shutdown(listener_.get(), SHUT_RDWR);
  acceptor_.join();
  for (const Pair& pair : pairs_) {
    shutdown(pair.near.get(), SHUT_RDWR);
    shutdown(pair.far.get(), SHUT_RDWR);
  }
}

void LookAlike::pass_commands(const Pair& pair) const {
  pump_frames(pair.near.get(), pair.far.get(), [this](std::string& frame) {
    const auto parts = resp::scalars_of(frame);
    Strings command(parts.begin(), parts.end());
    const std::string reply = habits_.before(command);
    frame = encode(reply.empty() ? command : Strings{"PING", made_up + reply});
  });
}

void LookAlike::pass_replies(const Pair& pair) const {
  pump_frames(pair.far.get(), pair.near.get(), [this](std::string& frame) {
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
