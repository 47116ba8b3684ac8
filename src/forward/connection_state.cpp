#include "nearside/forward/connection_state.hpp"

#include <algorithm>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

using command::Kind;

Channel channel_kind(std::string_view command) {
  if (command.starts_with('p')) return Channel::pattern;
  return command == "ssubscribe" || command == "sunsubscribe" ? Channel::shard : Channel::plain;
}

bool Subscription::hears_notifications() const {
  const std::string_view start =
      std::string_view(name).substr(0, is_pattern ? name.find_first_of("*?[\\") : name.size());
  const bool goes_on = start.size() < name.size();
  return std::ranges::any_of(
      std::array{"__keyspace@", "__keyevent@", "__subkeyspace@", "__subkeyevent@",
                 "__subkeyspaceitem@", "__subkeyspaceevent@"},
      [&](std::string_view prefix) {
        return start.starts_with(prefix) || (goes_on && prefix.starts_with(start));
      });
}

bool starts_message(std::string_view head) {
  const std::string_view kind = head.substr(std::min<std::size_t>(head.size(), 4));
  return kind.starts_with("$7\r\nmessage\r\n") || kind.starts_with("$8\r\npmessage\r\n") ||
         kind.starts_with("$8\r\nsmessage\r\n");
}

std::optional<Subscription> notified_by(std::string_view frame) {
  resp::Reader reader(frame);
  reader.next();
  const std::string_view kind = reader.next().text;
  if (kind != "message" && kind != "pmessage") return std::nullopt;
  const std::string_view name = reader.next().text;
  const Subscription channel{false, std::string(kind == "message" ? name : reader.next().text)};
  if (!channel.hears_notifications()) return std::nullopt;
  return Subscription{kind == "pmessage", std::string(name)};
}

ConnectionState::Frame ConnectionState::classify(std::string_view frame, resp::Protocol protocol,
                                                 bool subscribing) const {
  if (monitoring_ && frame[0] == '+' && is_digit(frame[1])) return Frame::monitor_line;
  // In RESP2 a push is an array. It cannot be mistaken, as a subscriber may not read data.
  const bool may_be_push =
      frame[0] == '>' ||
      (frame[0] == '*' && protocol == resp::Protocol::resp2 && (subscribing || is_subscribed()));
  if (!may_be_push) return Frame::reply;
  resp::Reader reader(frame);
  reader.next();
  const std::string_view kind = reader.next().text;
  if (kind.ends_with("subscribe")) return Frame::confirmation;
  return frame[0] == '>' || kind.ends_with("message") ? Frame::message : Frame::reply;
}

void ConnectionState::on_confirmation(std::string_view frame) {
  const auto parts = resp::elements_of(frame);
  if (parts.size() != 3) return;
  const Channel kind = channel_kind(resp::text_of(parts[0]));
  // Redis counts channels and patterns together, and shard channels apart.
  std::int64_t count = resp::integer_of(parts[2]).value_or(0);
  if (kind == Channel::plain) count -= subscriptions(Channel::pattern);
  if (kind == Channel::pattern) count -= subscriptions(Channel::plain);
  subscriptions_[static_cast<std::size_t>(kind)] = count;
}

void ConnectionState::on_reply(Kind kind, std::string_view frame) {
  const bool succeeded = !resp::is_error(frame);
  if (succeeded && (kind == Kind::sticky || kind == Kind::tunnel)) make_sticky();
  if (in_transaction() && frame == resp::queued) {
    ++queued_;
  } else if ((in_transaction() && frame.starts_with("-EXECABORT")) ||
             (kind == Kind::exec && !frame.starts_with("-ERR")) ||
             (succeeded && kind == Kind::discard)) {
    queued_ = -1;
    watching_ = false;
  } else if (succeeded) {
    if (kind == Kind::multi) queued_ = 0;
    if (kind == Kind::watch) watching_ = true;
    if (kind == Kind::unwatch) watching_ = false;
    if (kind == Kind::monitor) monitoring_ = true;
  }
}

}  // namespace nearside::core
