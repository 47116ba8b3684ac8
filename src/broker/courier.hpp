// Carries news from a broker library's threads to the loop, and tells those threads when to stop.
#pragma once

#include <condition_variable>
#include <mutex>

#include "nearside/broker/broker.hpp"
#include "nearside/net/mailbox.hpp"

namespace nearside::broker {

class Courier {
 public:
  Courier(net::Loop& loop, Events& events) : events_(events), mailbox_(loop) {}

  // Blocks until the messages are applied, calling `keep_alive` every two seconds. False if the
  // process is stopping first.
  bool deliver(std::vector<std::string> messages, const std::function<void()>& keep_alive);
  void report_state(std::string trouble);
  void report_publish(Broker::Done done, std::string error);

  void stop();
  bool rest(Duration pause);  // false if the process is stopping
  bool is_running() { return rest(Duration::zero()); }

 private:
  Events& events_;
  net::Mailbox mailbox_;
  std::mutex mutex_;
  std::condition_variable changed_;
  bool is_applied_ = false;
  bool is_stopping_ = false;
};

}  // namespace nearside::broker
