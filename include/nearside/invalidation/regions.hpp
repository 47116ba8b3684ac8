// Passes this region's invalidations on through the broker, and applies everyone else's.
#pragma once

#include "nearside/broker/broker.hpp"
#include "nearside/broker/message.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::invalidation {

class Regions final : private broker::Events {
 public:
  Regions(core::Proxy& proxy, Counter& purged);

  std::string_view state() const;  // off, up or down

  // Returns when the broker has it, or at once if there is none. Throws core::JobError.
  net::Async<> pass_on(core::Job& job, broker::Selector selector,
                       const std::vector<std::string>& args);

 private:
  void on_messages(std::vector<std::string> messages, std::function<void()> applied) override;
  void on_message_lost() override;
  void on_state(const std::string& trouble) override;

  net::Async<> apply(core::Job& job, const broker::Message& message);

  core::Proxy& proxy_;
  Counter& purged_;
  Counter sent_;
  Counter unsent_;
  Counter applied_;
  Counter malformed_;
  Counter skipped_;
  Gauge connected_;
  Alarm down_;
  std::optional<std::string> trouble_;
  std::size_t unapplied_ = 0;
  std::unique_ptr<broker::Broker> broker_;
  core::Jobs jobs_;
};

}  // namespace nearside::invalidation
