// A connection on which one primary announces every change to keys under some prefixes.
#pragma once

#include <functional>

#include "nearside/connection/connection.hpp"

namespace nearside::upstream {

class KeyFeed final : private Connection::Observer {
 public:
  struct Events {
    std::function<void(std::string_view key)> on_key;
    std::function<void()>
        on_start;  // from now on nothing is missed, but before now it may have been
    std::function<void()> on_stop;
  };

  // The prefixes must not overlap.
  KeyFeed(Node& node, const Login& login, std::vector<std::string> prefixes, Events events);

  // Call it regularly. It connects, and keeps confirmed() moving.
  void tick(Time now);
  void confirm(Time barrier);  // soon

  // Every write completed before this time has been announced.
  Time confirmed() const { return confirmed_; }
  bool is_running() const { return running_; }
  const std::string& refusal() const { return refusal_; }  // why this login cannot have a feed
  Node& node() const { return connection_.node(); }
  Connection& connection() { return connection_; }

 private:
  void on_open() override {}
  void on_close(const Failure& failure, const std::string& cause) override;
  bool on_push(std::string_view frame) override;
  void start();
  void ping();

  Connection connection_;
  std::vector<std::string> prefixes_;
  Events events_;
  bool running_ = false;
  bool pinging_ = false;
  std::string refusal_;
  Time confirmed_ = long_ago;
  Time last_ping_ = long_ago;
  Time refused_ping_ = long_ago;
  Time wanted_ = long_ago;
};

}  // namespace nearside::upstream
