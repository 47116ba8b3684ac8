// Picks a random sample of commands, and notes how each was served and how long it took.
#pragma once

#include <functional>
#include <map>

#include "nearside/command/call.hpp"
#include "nearside/proxy/stage.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::core {

// It holds nothing of a key or a value.
struct Span {
  std::string command;
  std::optional<std::string> rule;  // the prefix of the rule for its first key
  std::string_view tier;            // memory, bloom, stale, redis, or none
  int database = 0;
  Time start;
  Time end = never;
  bool failed = false;
};

class Tracer {
 public:
  using Sink = std::function<void(Span)>;

  Tracer(Reads& reads, Figures& figures)
      : reads_(reads),
        dropped_(figures, "spans_dropped", "Spans that did not reach the collector.") {}

  void start(double share, Sink sink);  // a share of 0 stops it

  void count_dropped(std::size_t spans) { dropped_ += spans; }

  // When there are none left to skip, the next command is to go through trace().
  std::size_t commands_to_skip() const { return to_skip_; }
  void skip(std::size_t commands) { to_skip_ -= commands; }
  Step trace(Client& client, const command::Call& call, const std::function<Step()>& run);

  void on_reply(const Client& client, ReplyQueue::Ticket ticket, std::string_view reply) {
    if (!sink_) return;
    latest_failed_ = resp::is_error(reply);
    if (!unanswered_.empty()) finish(client, ticket, reply);
  }

 private:
  void draw_next();
  void finish(const Client& client, ReplyQueue::Ticket ticket, std::string_view reply);

  Reads& reads_;
  Counter dropped_;
  double share_ = 0;
  Sink sink_;
  std::size_t to_skip_ = SIZE_MAX;
  bool latest_failed_ = false;  // of the replies that have filled a place
  std::map<std::pair<std::int64_t, ReplyQueue::Ticket>, Span> unanswered_;
};

}  // namespace nearside::core
