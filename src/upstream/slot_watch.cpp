#include "nearside/upstream/slot_watch.hpp"

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

// Every sidecar picks the same name, so that Redis keeps one channel for all of them.
std::string channel_in(Slot slot) {
  static const std::vector<std::uint32_t> tags = [] {
    std::vector<std::uint32_t> found(slot_count);
    std::size_t missing = found.size();
    for (std::uint32_t tag = 1; missing > 0; ++tag) {
      std::uint32_t& its = found[static_cast<std::size_t>(slot_of(fmt::format_int(tag).c_str()))];
      if (its != 0) continue;
      its = tag;
      --missing;
    }
    return found;
  }();
  return fmt::format("{}{{{}}}", slot_channel_prefix, tags[static_cast<std::size_t>(slot)]);
}

Login as_listener(Login login) {
  login.role = Role::dedicated;
  login.protocol = resp::Protocol::resp3;
  login.is_optional = true;
  return login;
}

}  // namespace

SlotWatch::SlotWatch(Node& node, Login login, std::function<void(Slot)> on_lost)
    : connection_(node, as_listener(std::move(login))), on_lost_(std::move(on_lost)) {
  connection_.observe(this);
  node.slot_watch = this;
}

void SlotWatch::add(Slot slot, Time now) {
  // A refusal is an entry in Redis's ACL log, so after one it asks for a slot at a time.
  if (asked_[index(slot)] || now < next_try_ || (!refusal_.empty() && !connection_.is_idle()))
    return;
  asked_.set(index(slot));
  const auto done = [this, slot](const Query::Replies& replies, Time /*sent*/) {
    if (!replies.empty()) on_answer(slot, replies[0]);
  };
  connection_.send(std::make_unique<Query>(1, done))
      .append(resp::command({"SSUBSCRIBE", channel_in(slot)}));
}

bool SlotWatch::covers(Slot slot, Time now) const {
  return asked_[index(slot)] && connection_.waiting_since() > now - patience();
}

Duration SlotWatch::patience() const {
  return 250ms + 4 * connection_.node().round_trip();
}

void SlotWatch::confirm(Time barrier, net::Task& task) {
  if (connection_.last_sent() < barrier) connection_.ping();
  connection_.wait_for_progress(task);
}

void SlotWatch::on_answer(Slot slot, std::string_view reply) {
  asked_[index(slot)] = subscribed_[index(slot)] = !resp::is_error(reply);
  refusal_.clear();
  if (parse_redirect(reply)) {
    on_lost_(slot);
  } else if (is_transient(reply) || reply.starts_with("-CLUSTERDOWN")) {
    next_try_ = read_clock() + 1s;
  } else if (resp::is_error(reply)) {
    next_try_ = read_clock() + 10s;
    refusal_ = fmt::format(
        "after a hand-off and under strict, reads go to Redis, because user '{}' is refused "
        "SSUBSCRIBE to {}*: {}",
        printable(connection_.login().user()), slot_channel_prefix,
        printable(resp::text_of(reply).substr(0, 200)));
    connection_.node().warn_once(refusal_);
  }
}

void SlotWatch::on_close(const Failure& /*failure*/, const std::string& /*cause*/) {
  asked_.reset();
  subscribed_.reset();
  next_try_ = read_clock() + 1s;
}

// A confirmation is the reply to its request.
bool SlotWatch::on_push(std::string_view frame) {
  if (frame[0] != '>') return false;
  resp::Reader reader(frame);
  reader.next();
  const std::string_view kind = reader.next().text;
  if (kind == "sunsubscribe") {
    const Slot slot = slot_of(reader.next().text);
    asked_[index(slot)] = subscribed_[index(slot)] = false;
    on_lost_(slot);
  }
  return kind != "ssubscribe";
}

}  // namespace nearside::upstream
