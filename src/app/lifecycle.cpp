#include "lifecycle.hpp"

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/config/units.hpp"

namespace nearside::app {

using namespace std::chrono_literals;

Lifecycle::Lifecycle(core::Proxy& proxy, const refill::Warming& warming, durable::Service& stored,
                     std::function<bool()> hand_over)
    : proxy_(proxy),
      warming_(warming),
      stored_(stored),
      hand_over_(std::move(hand_over)),
      timer_(proxy.loop(), [this] { on_tick(); }) {
  timer_.start(0s);
}

// A Redis that asks for a login has been reached, if it is for the clients to bring one.
std::string Lifecycle::why_not_ready() {
  if (deadline_ != never) return "stopping";
  if (was_ready_) return "";
  const upstream::Identity& identity = *proxy_.identities().initial();
  const bool awaits_logins = identity.is_locked_out() && proxy_.settings().password.empty();
  if (!awaits_logins && !(proxy_.topology().is_ready() && identity.was_accepted()))
    return "Redis has not been reached yet";
  if (!warming_.is_done() || !stored_.is_restored()) return "warming";
  was_ready_ = true;
  log::info("ready");
  return "";
}

void Lifecycle::begin_shutdown() {
  if (deadline_ != never) proxy_.loop().stop();
  const Duration grace = proxy_.settings().shutdown_grace;
  if (deadline_ == never && proxy_.clients().size() > 0) {
    log::info(fmt::format("serving until {} clients have left, for at most {}",
                          proxy_.clients().size(), config::format_duration(grace)));
  }
  deadline_ = read_clock() + grace;
  on_tick();
}

// An application that connects anew for each request has not left between two of them.
void Lifecycle::on_tick() {
  const Time now = read_clock();
  if (deadline_ == never) {
    if (!why_not_ready().empty()) timer_.start(50ms);
  } else if (now >= deadline_ || (stored_.is_drained() && proxy_.clients().size() == 0 &&
                                  proxy_.clients().last_left() + 1s < now)) {
    finish(now);
  } else {
    timer_.start(20ms);
  }
}

// New callers wait for the next process from here on. Those that have only just come get a moment
// to do what they came for.
void Lifecycle::finish(Time now) {
  if (hand_over_()) is_handed_over_ = true;
  const auto is_new = [&](const core::Client* client) { return now - client->connected() < 500ms; };
  if (is_handed_over_ && std::ranges::any_of(proxy_.clients().all(), is_new)) {
    timer_.start(5ms);
  } else {
    proxy_.loop().stop();
  }
}

}  // namespace nearside::app
