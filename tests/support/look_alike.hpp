// Acts out another server's habits in front of a real Redis, which it sends one command at a time.
#pragma once

#include <list>
#include <thread>

#include <fmt/format.h>

#include "support/servers.hpp"

namespace nearside::test {

class LookAlike {
 public:
  struct Habits {
    // May change the command. If it gives a reply, Redis does not see the command.
    std::function<std::string(Strings& command)> before = [](Strings&) { return ""; };
    // May change any frame from Redis.
    std::function<void(std::string& frame)> after = [](std::string&) {};
  };

  LookAlike(int redis_port, Habits habits);
  LookAlike(const LookAlike&) = delete;
  LookAlike& operator=(const LookAlike&) = delete;
  ~LookAlike();

  int port() const { return net::local_address(listener_.get()).port; }
  std::string url() const { return fmt::format("redis://127.0.0.1:{}", port()); }

 private:
  struct Pair {
    net::Descriptor near;
    net::Descriptor far;
    std::jthread there = {};
    std::jthread back = {};
  };

  void pass_commands(const Pair& pair) const;
  void pass_replies(const Pair& pair) const;

  Habits habits_;
  net::Descriptor listener_ = listen_on_loopback();
  std::list<Pair> pairs_;
  std::jthread acceptor_;
};

// Whether the command starts with these words, given in lower case.
bool starts_with_words(const Strings& command, const std::string& start);

}  // namespace nearside::test
