// The state that Redis holds for a dedicated connection, as its frames reveal it. No socket.
#pragma once

#include <array>
#include <optional>
#include <string>

#include "nearside/command/spec.hpp"

namespace nearside::core {

enum class Channel : std::uint8_t { plain, pattern, shard };

// The kind that a command such as "punsubscribe" is about.
Channel channel_kind(std::string_view command);

struct Subscription {
  bool is_pattern = false;
  std::string name;

  // Whether keyspace notifications can match it. Each node of a Cluster sends only its own.
  bool hears_notifications() const;
  auto operator<=>(const Subscription&) const = default;
};

bool starts_message(std::string_view head);  // on a channel of any kind

// If the frame is a keyspace notification, the subscription that it came by.
std::optional<Subscription> notified_by(std::string_view frame);

class ConnectionState {
 public:
  enum class Frame : std::uint8_t {
    reply,
    confirmation,  // of a subscription or its end
    message,       // or an invalidation
    monitor_line,
  };

  // `subscribing`: the oldest unanswered command is a SUBSCRIBE or an UNSUBSCRIBE of some kind.
  Frame classify(std::string_view frame, resp::Protocol protocol, bool subscribing) const;

  void on_confirmation(std::string_view frame);
  void on_reply(command::Kind kind, std::string_view frame);

  // If not, the connection is as good as new.
  bool holds_anything() const {
    return in_transaction() || watching_ || monitoring_ || is_subscribed() || tracking_ || sticky_;
  }
  bool in_transaction() const { return queued_ >= 0; }
  std::int64_t queued() const { return queued_; }  // -1 outside a transaction
  bool is_watching() const { return watching_; }
  bool is_monitoring() const { return monitoring_; }
  bool is_subscribed() const { return subscriptions_ != decltype(subscriptions_){}; }
  std::int64_t subscriptions(Channel kind) const {
    return subscriptions_[static_cast<std::size_t>(kind)];
  }

  // Why its client is not cached for, if that is for more than a moment.
  std::string_view lasting_reason() const {
    if (tracking_) return "have their own CLIENT TRACKING on";
    if (sticky_)
      return "have changed their connection with a CLIENT command that Nearside does not know, or "
             "are a REDIRECT target";
    return "";
  }

  bool can_be_undone() const { return !sticky_ && !monitoring_; }
  bool is_tracking() const { return tracking_; }
  void set_tracking(bool on) { tracking_ = on; }
  void make_sticky() { sticky_ = true; }  // it has state that lasts until the connection closes

 private:
  bool tracking_ = false;
  bool sticky_ = false;
  std::int64_t queued_ = -1;
  bool watching_ = false;
  bool monitoring_ = false;
  std::array<std::int64_t, 3> subscriptions_{};
};

}  // namespace nearside::core
