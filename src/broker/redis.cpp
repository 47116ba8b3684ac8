// Redis pub/sub. Every sidecar that is subscribed at the time gets a message, and no other.
#include <deque>

#include "brokers.hpp"
#include "nearside/base/text.hpp"
#include "nearside/connection/connection.hpp"
#include "nearside/resp/value.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::broker {
namespace {

using namespace std::chrono_literals;
using upstream::Query;

constexpr std::size_t largest_backlog = 16 << 20;

config::Settings as_upstream(const config::RegionSettings& regions) {
  config::Settings settings;
  settings.upstream.connect_timeout = settings.upstream.timeout = regions.timeout;
  settings.upstream.tls = regions.tls;
  return settings;
}

// Empty if the reply is no error.
std::string error_in(std::string_view reply) {
  const resp::Value value = resp::Value::decode(reply);
  return value.is_error() ? printable(value.text()) : "";
}

class RedisBroker final : public Broker, private upstream::Connection::Observer {
 public:
  RedisBroker(net::Loop& loop, const config::RegionSettings& regions, Events& events)
      : topic_(regions.topic),
        events_(events),
        settings_(as_upstream(regions)),
        environment_{loop, settings_, {}},
        node_(environment_, regions.broker.addresses[0], nullptr),
        publisher_(node_, {regions.broker.credentials}),
        subscriber_(node_, {regions.broker.credentials}),
        delivery_([this] { deliver(); }),
        timer_(loop, [this] { on_tick(); }) {
    if (regions.broker.tls)
      environment_.tls.emplace(net::TlsContext::Side::client, regions.tls, "regions.tls");
    subscriber_.observe(this);
    timer_.start(0s);
  }

  void publish(std::string message, Done done) override {
    if (publisher_.is_congested()) {
      done("too many messages are waiting");
      return;
    }
    const auto answered = [this, done = std::move(done)](const Query::Replies& replies, Time) {
      done(replies.empty() ? publisher_.last_cause() : error_in(replies[0]));
    };
    publisher_.send(std::make_unique<Query>(1, answered))
        .append(resp::command({"PUBLISH", topic_, message}));
  }

 private:
  // Subscribing again is harmless, and shows up a link that has died silently.
  void on_tick() {
    const auto answered = [this](const Query::Replies& replies, Time /*sent*/) {
      if (!replies.empty()) events_.on_state(error_in(replies[0]));
    };
    if (subscriber_.is_idle()) {
      subscriber_.send(std::make_unique<Query>(1, answered))
          .append(resp::command({"SUBSCRIBE", topic_}));
    }
    timer_.start(1s);
  }

  void on_open() override {}

  void on_close(const upstream::Failure& failure, const std::string& cause) override {
    events_.on_state(cause);
    timer_.start(failure.was_open ? 50ms : 500ms);
  }

  bool on_push(std::string_view frame) override {
    const resp::Value push = resp::Value::decode(frame);
    if (push.size() != 3 || push[0].text() != "message") return false;
    if (backlog_bytes_ + cost_of(push[2].text()) > largest_backlog) {
      events_.on_message_lost();
    } else {
      backlog_bytes_ += cost_of(backlog_.emplace_back(push[2].text()));
      environment_.loop.defer(delivery_);
    }
    return true;
  }

  static std::size_t cost_of(std::string_view message) { return message.size() + 64; }

  void deliver() {
    if (is_applying_ || backlog_.empty()) return;
    std::vector<std::string> batch;
    for (; !backlog_.empty() && batch.size() < largest_batch; backlog_.pop_front())
      backlog_bytes_ -= cost_of(batch.emplace_back(std::move(backlog_.front())));
    is_applying_ = true;
    events_.on_messages(std::move(batch), [this] {
      is_applying_ = false;
      environment_.loop.yield(delivery_);
    });
  }

  std::string topic_;
  Events& events_;
  config::Settings settings_;
  upstream::Environment environment_;
  upstream::Node node_;
  upstream::Connection publisher_;
  upstream::Connection subscriber_;
  std::deque<std::string> backlog_;
  std::size_t backlog_bytes_ = 0;
  bool is_applying_ = false;
  net::Task delivery_;
  net::Timer timer_;
};

}  // namespace

std::unique_ptr<Broker> open_redis(net::Loop& loop, const config::RegionSettings& settings,
                                   Events& events) {
  return std::make_unique<RedisBroker>(loop, settings, events);
}

}  // namespace nearside::broker
