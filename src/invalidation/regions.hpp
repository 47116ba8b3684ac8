// Passes this region's invalidations on through the broker, and applies everyone else's.
#pragma once

#include "nearside/broker/broker.hpp"
#include "nearside/broker/message.hpp"
#include "nearside/proxy/jobs.hpp"

namespace nearside::invalidation {

class Regions final : private broker::Events {
 public:
  explicit Regions(proxy::Proxy& proxy);

  // Returns when the broker has it, or at once if there is none. Throws proxy::JobError.
  net::Async<> pass_on(proxy::Agent& agent, broker::Selector selector,
                       const std::vector<std::string>& args);

 private:
  void on_messages(std::vector<std::string> messages, std::function<void()> applied) override;
  void on_message_lost() override;
  void on_state(const std::string& trouble) override;

  net::Async<> apply(proxy::Agent& agent, const broker::Message& message);

  proxy::Proxy& proxy_;
  std::optional<std::string> trouble_;
  std::size_t unapplied_ = 0;
  std::unique_ptr<broker::Broker> broker_;
  proxy::Jobs jobs_;
};

}  // namespace nearside::invalidation
