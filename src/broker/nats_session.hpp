// One connection to NATS JetStream, for one thread. Its calls block, and throw std::runtime_error.
// It does not reconnect: after an error, make a new one.
#pragma once

#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include <nats/nats.h>

#include "nearside/config/settings.hpp"

namespace nearside::broker {

// What the server said against a publish. The library may write it after a session has ended.
struct NatsRefusal {
  std::mutex mutex;
  std::string text;
  bool is_unheard = false;  // no stream listens on the subject
};

class NatsSession {
 public:
  template <typename Object>
  using Owner = std::unique_ptr<Object, void (*)(Object*)>;
  using Messages = std::vector<Owner<natsMsg>>;

  // Tries each address, and creates the stream if there is none.
  NatsSession(const config::RegionSettings& settings, NatsRefusal& refusal);

  bool is_connected() const;
  // Returns when the stream has them all. False if no stream was listening.
  bool publish(const std::vector<std::string>& messages);

  void join_region();  // whose sidecars share one durable consumer
  Messages fetch();    // waits up to half a second

 private:
  void connect(const config::Address& address);
  void create_stream();
  void fetch_into(Messages& messages, int count, std::int64_t wait_ms);

  const config::RegionSettings& settings_;
  NatsRefusal& refusal_;
  std::int64_t timeout_ms_;
  Owner<natsConnection> connection_{nullptr, natsConnection_Destroy};
  Owner<jsCtx> jetstream_{nullptr, jsCtx_Destroy};
  Owner<natsSubscription> subscription_{nullptr, natsSubscription_Destroy};
};

}  // namespace nearside::broker
