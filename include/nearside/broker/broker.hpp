// Carries opaque messages between regions. All calls, both ways, are on the loop.
#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "nearside/config/settings.hpp"
#include "nearside/net/loop.hpp"

namespace nearside::broker {

inline constexpr std::size_t largest_batch = 64;

class Events {
 public:
  // No more come, and these are not acknowledged, until `applied` is called.
  virtual void on_messages(std::vector<std::string> messages, std::function<void()> applied) = 0;
  virtual void on_message_lost() = 0;
  virtual void on_state(const std::string& trouble) = 0;  // empty while messages can come in

 protected:
  ~Events() = default;
};

class Broker {
 public:
  using Done = std::function<void(const std::string& error)>;

  virtual ~Broker() = default;

  // `done` gets no error if the broker has the message. It may be called at once.
  virtual void publish(std::string message, Done done) = 0;
};

// Throws config::Error if this build lacks the broker, or a file of its settings is unusable.
void check(const config::RegionSettings& settings);

// It keeps trying to connect.
std::unique_ptr<Broker> open(net::Loop& loop, const config::RegionSettings& settings,
                             Events& events);

}  // namespace nearside::broker
