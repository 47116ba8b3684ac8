// Lists the keys in all databases of one server. It pauses after each batch for as long as that
// took, so it never has more than half of the server's time.
#pragma once

#include <functional>

#include "nearside/connection/connection.hpp"

namespace nearside::upstream {

class KeyScan : public std::enable_shared_from_this<KeyScan> {
 public:
  struct Events {
    std::function<void(std::size_t keys_in_server)> on_begin;
    std::function<void(std::string_view key)> on_key;
    // Every key that existed throughout has been listed, unless there is an error.
    std::function<void(const std::string& error)> on_end;
  };

  // It changes the connection's database. Dropping the last reference cancels it.
  KeyScan(Connection& connection, std::string pattern, Events events);

 private:
  void ask(const std::vector<std::string>& commands, void (KeyScan::*then)(const Query::Replies&));
  void step();
  void on_census(const Query::Replies& replies);
  void on_batch(const Query::Replies& replies);
  void on_last_check(const Query::Replies& replies);

  Connection& connection_;
  std::string pattern_;
  Events events_;
  bool has_begun_ = false;
  std::vector<std::string> databases_;  // still to be scanned, from the back
  std::string cursor_ = "0";
  std::string swaps_;
  net::Timer pause_;
  Duration last_trip_{};
};

// The glob for all keys that start with this text.
std::string pattern_for_prefix(std::string_view prefix);

}  // namespace nearside::upstream
