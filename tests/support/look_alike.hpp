// Acts out another server's habits in front of a real Redis, which it sends one command at a time.
#pragma once

#include <list>

#include <fmt/format.h>

#include "simulator/line.hpp"
#include "support/servers.hpp"

namespace nearside::test {

class LookAlike {
 public:
  struct Habits {
    // May change the command. If it gives a reply, Redis does not see the command. Each connection
    // has a copy of its own.
    std::function<std::string(Strings& command)> before = [](Strings&) { return ""; };
    // May change any frame from Redis.
    std::function<void(std::string& frame)> after = [](std::string&) {};
  };

  LookAlike(int redis_port, Habits habits);

  int port() const { return door_.address().port; }
  std::string url() const { return fmt::format("redis://127.0.0.1:{}", port()); }

 private:
  struct Pair {
    std::unique_ptr<sim::Line> near;
    std::unique_ptr<sim::Line> far;
  };

  void accept_all(int redis_port);
  void pass_commands(const Pair& pair) const;
  void pass_replies(const Pair& pair) const;

  Habits habits_;
  sim::Door door_{"look-alike"};
  std::list<Pair> pairs_;
  std::list<sim::Actor> actors_;
};

// Whether the command starts with these words, given in lower case.
bool starts_with_words(const Strings& command, const std::string& start);

}  // namespace nearside::test
