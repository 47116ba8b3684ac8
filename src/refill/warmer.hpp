// Scans each primary for a pattern and loads what it finds, one batch at a time. It asks for each
// value's length first, and stops when it has loaded as much as the cache can hold.
#pragma once

#include "nearside/proxy/proxy.hpp"

namespace nearside::refill {

class Warmer : public std::enable_shared_from_this<Warmer> {
 public:
  struct Task {
    std::shared_ptr<upstream::Identity> identity;
    int database = 0;
    std::string pattern;
    bool needs_warm_rule = false;
    std::function<bool()> is_wanted = [] { return true; };
    std::function<void(std::string_view reply)> done;  // the number loaded, or an error
  };

  // The topology must be ready.
  Warmer(core::Proxy& proxy, Task task);

  bool has_ended() const { return !task_.done; }

 private:
  using Replies = upstream::Query::Replies;

  struct Load {
    std::size_t entries = 0;
    std::size_t bytes = 0;

    bool has_room(std::size_t more, std::size_t max_bytes, std::size_t max_entries) const {
      return (max_bytes == 0 || bytes + more <= max_bytes) &&
             (max_entries == 0 || entries < max_entries);
    }
  };

  upstream::Lane& lane_for(const std::string& key) const;
  void ask(const std::vector<std::string>& commands, void (Warmer::*then)(const Replies&));
  void step();
  void on_keys(const Replies& replies);
  void on_lengths(const Replies& replies);
  bool take_room(const config::Share& share, std::size_t bytes);
  void end(std::string_view error);

  core::Proxy& proxy_;
  Task task_;
  std::vector<std::shared_ptr<upstream::Node>> nodes_;  // still to be scanned, from the back
  std::string cursor_ = "0";
  std::vector<std::string> batch_;
  std::size_t loaded_ = 0;
  Load total_;
  std::map<std::string, Load> by_share_;
  bool is_full_ = false;
  Time logged_;
  net::Timer next_step_;
};

}  // namespace nearside::refill
