// The latest commands that took at least telemetry.slow.
#pragma once

#include <deque>
#include <string>
#include <vector>

#include "nearside/base/clock.hpp"
#include "nearside/insight/owner.hpp"

namespace nearside::insight {

struct SlowCommand {
  Owner owner;
  std::int64_t unix_ms = 0;  // when it was answered
  std::string_view name;
  std::string key = {};
  std::string node = {};  // empty if it did not wait for Redis
  Duration here{};
  Duration in_redis{};
};

class SlowLog {
 public:
  void add(SlowCommand command) {
    if (commands_.size() == most_commands) commands_.pop_back();
    commands_.push_front(std::move(command));
  }

  // Newest first.
  std::vector<SlowCommand> latest(std::size_t limit, const IsVisible& is_visible) const {
    std::vector<SlowCommand> found;
    for (const SlowCommand& command : commands_) {
      if (found.size() < limit && is_visible(command.owner)) found.push_back(command);
    }
    return found;
  }

  void reset(const IsVisible& is_visible) {
    std::erase_if(commands_, [&](const SlowCommand& command) { return is_visible(command.owner); });
  }

 private:
  static constexpr std::size_t most_commands = 256;

  std::deque<SlowCommand> commands_;
};

}  // namespace nearside::insight
