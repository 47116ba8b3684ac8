#include "nearside/upstream/key_feed.hpp"

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "nearside/upstream/invalidation.hpp"

namespace nearside::upstream {
namespace {

Login feed_login(Login login) {
  return {std::move(login.credentials), login.configured, 0, resp::Protocol::resp3,
          Role::dedicated};
}

}  // namespace

KeyFeed::KeyFeed(Node& node, const Login& login, std::vector<std::string> prefixes, Events events)
    : connection_(node, feed_login(login)),
      prefixes_(std::move(prefixes)),
      events_(std::move(events)) {
  connection_.observe(this);
}

void KeyFeed::tick(Time now) {
  if (running_) {
    // Each PING vouches for the one before it, and a tick comes every tenth of a second.
    const bool is_needed = now - node().absence_needed < quiet_after;
    const Duration interval =
        node().settings().cache.max_staleness * 2 / 5 - std::chrono::milliseconds(50);
    if (refusal_.empty() && is_needed && now - last_ping_ >= interval) ping();
    connection_.keep_alive(now);
  } else if (connection_.is_idle() && refusal_.empty() && connection_.node().is_available()) {
    start();
  }
}

void KeyFeed::confirm(Time barrier) {
  wanted_ = std::max(wanted_, barrier);
  if (running_ && refused_ping_ <= last_ping_) ping();
}

void KeyFeed::start() {
  std::vector<std::string_view> command{"CLIENT", "TRACKING", "on", "BCAST"};
  for (const std::string& prefix : prefixes_) {
    if (!prefix.empty()) command.insert(command.end(), {"PREFIX", prefix});
  }
  const auto done = [this](const Query::Replies& replies, Time /*sent*/) {
    if (replies.empty() || is_transient(replies[0])) return;
    refusal_ = resp::is_error(replies[0]) ? printable(resp::text_of(replies[0]))
                                          : connection_.facts().uncached_reason;
    running_ = refusal_.empty();
    if (running_) events_.on_start();
  };
  connection_.send(std::make_unique<Query>(1, done)).append(resp::command(command));
}

// Redis sends these announcements at the end of its loop pass, so they can trail a PONG from the
// same pass. A PING vouches for its time only when the next one, sent after its reply, is answered.
void KeyFeed::ping() {
  if (std::exchange(pinging_, true)) return;
  const auto done = [this](const Query::Replies& replies, Time sent) {
    pinging_ = false;
    // During a long script Redis says BUSY, and holds its announcements back.
    if (replies.empty() || resp::is_error(replies[0])) {
      if (!replies.empty() && replies[0].starts_with("-NOPERM")) refusal_ = "PING is refused";
      refused_ping_ = sent;
      return;
    }
    confirmed_ = std::exchange(last_ping_, sent);
    if (confirmed_ < wanted_) ping();
  };
  connection_.send(std::make_unique<Query>(1, done)).append(resp::ping);
}

void KeyFeed::on_close(const Failure& failure, const std::string& cause) {
  if (failure.kind == Failure::Kind::refused) refusal_ = cause;
  confirmed_ = last_ping_ = refused_ping_ = long_ago;
  if (std::exchange(running_, false)) events_.on_stop();
}

bool KeyFeed::on_push(std::string_view frame) {
  // A flush may be followed by keys that are loaded without a word, as in a full resync.
  return take_invalidation(frame, events_.on_start, events_.on_key);
}

}  // namespace nearside::upstream
