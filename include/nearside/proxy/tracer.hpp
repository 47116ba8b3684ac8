// Picks a random sample of commands, and notes how each was served and how long it took.
#pragma once

#include <functional>
#include <map>
#include <random>

#include "nearside/command/call.hpp"
#include "nearside/proxy/client.hpp"

namespace nearside::proxy {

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

  void start(double share, Sink sink);  // a share of 0 stops it

  // Whether the next command is to go through trace(), in place of dispatch().
  bool wants_next() { return --until_sample_ <= 0; }
  Step trace(Client& client, const command::Call& call);

  void on_reply(const Client& client, ReplyQueue::Ticket ticket, std::string_view reply) {
    if (!unanswered_.empty()) finish(client, ticket, reply);
  }

 private:
  void draw_next();
  void finish(const Client& client, ReplyQueue::Ticket ticket, std::string_view reply);

  double share_ = 0;
  Sink sink_;
  std::int64_t until_sample_ = INT64_MAX;
  std::minstd_rand random_{std::random_device{}()};
  std::map<std::pair<std::int64_t, ReplyQueue::Ticket>, Span> unanswered_;
};

}  // namespace nearside::proxy
