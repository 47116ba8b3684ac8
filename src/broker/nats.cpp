// NATS JetStream: one thread publishes, and one takes the region's messages and acknowledges them
// when they are applied.
#include <thread>

#include "brokers.hpp"
#include "courier.hpp"
#include "nats_session.hpp"

namespace nearside::broker {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t largest_outbox = 16 << 20;

// A pull from a consumer that has been deleted can look like one that found nothing.
constexpr Duration rejoin_interval = 30s;

class NatsBroker final : public Broker {
 public:
  NatsBroker(net::Loop& loop, const config::RegionSettings& settings, Events& events)
      : settings_(settings),
        courier_(loop, events),
        sender_([this] { send(); }),
        receiver_([this] { receive(); }) {}

  ~NatsBroker() override {
    courier_.stop();
    {
      const std::scoped_lock lock(mutex_);
      filled_.notify_one();
    }
    sender_.join();
    receiver_.join();
    nats_CloseAndWait(1000);
  }

  void publish(std::string message, Done done) override {
    const std::scoped_lock lock(mutex_);
    if (outbox_.bytes > largest_outbox) {
      courier_.report_publish(std::move(done), "too many messages are waiting");
      return;
    }
    outbox_.bytes += message.size();
    outbox_.messages.push_back(std::move(message));
    outbox_.callers.push_back(std::move(done));
    filled_.notify_one();
  }

 private:
  struct Outbox {
    std::vector<std::string> messages;
    std::vector<Done> callers;
    std::size_t bytes = 0;
  };

  Outbox await_outbox() {
    std::unique_lock lock(mutex_);
    filled_.wait(lock, [this] { return !outbox_.messages.empty() || !courier_.is_running(); });
    return std::exchange(outbox_, {});
  }

  // A stream does not listen while it is being created, or elects a leader. If it has been deleted,
  // a new session creates it again. A message that arrives twice does no harm.
  void send_batch(std::optional<NatsSession>& session, const std::vector<std::string>& messages) {
    for (Duration pause = 20ms;; pause *= 2) {
      if (!session || !session->is_connected()) session.emplace(settings_, refusal_);
      if (session->publish(messages)) return;
      session.reset();
      if (2 * pause > settings_.timeout || !courier_.rest(pause))
        throw std::runtime_error("no stream of NATS listens on the subject " + settings_.topic);
    }
  }

  void send() {
    std::optional<NatsSession> session;
    for (Outbox batch = await_outbox(); courier_.is_running(); batch = await_outbox()) {
      std::string error;
      try {
        send_batch(session, batch.messages);
      } catch (const std::exception& failure) {
        error = failure.what();
        session.reset();
      }
      for (Done& done : batch.callers) courier_.report_publish(std::move(done), error);
    }
  }

  void receive() {
    for (Duration pause = 0s; courier_.rest(pause); pause = 500ms) {
      try {
        NatsSession session(settings_, refusal_);
        while (courier_.is_running()) {
          session.join_region();
          courier_.report_state("");
          const Time until = read_clock() + rejoin_interval;
          while (courier_.is_running() && read_clock() < until) apply(session.fetch());
        }
      } catch (const std::exception& failure) {
        courier_.report_state(failure.what());
      }
    }
  }

  // A lost acknowledgement only has a message applied again.
  void apply(const NatsSession::Messages& messages) {
    if (messages.empty()) return;
    std::vector<std::string> texts;
    for (const auto& message : messages) {
      texts.emplace_back(natsMsg_GetData(message.get()),
                         static_cast<std::size_t>(natsMsg_GetDataLength(message.get())));
    }
    const bool is_applied = courier_.deliver(std::move(texts), [&] {
      for (const auto& message : messages) natsMsg_InProgress(message.get(), nullptr);
    });
    for (const auto& message : messages)
      (is_applied ? natsMsg_Ack : natsMsg_Nak)(message.get(), nullptr);
  }

  const config::RegionSettings settings_;  // a copy, since a reload replaces the original
  Courier courier_;
  NatsRefusal refusal_;
  std::mutex mutex_;
  std::condition_variable filled_;
  Outbox outbox_;
  std::thread sender_;
  std::thread receiver_;
};

}  // namespace

std::unique_ptr<Broker> open_nats(net::Loop& loop, const config::RegionSettings& settings,
                                  Events& events) {
  return std::make_unique<NatsBroker>(loop, settings, events);
}

}  // namespace nearside::broker
