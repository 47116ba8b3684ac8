#include "nearside/upstream/idle_probe.hpp"

#include "nearside/base/random.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr std::array<Duration, 2> trial_spans{9s, 30s};
constexpr Duration margin = 1500ms;  // keep-alives are looked at only once a second

}  // namespace

IdleProbe::IdleProbe(Topology& topology)
    : topology_(topology),
      topology_watcher_([this] { start_trial(); }),
      start_(topology.environment().loop, [this] { start_trial(); }),
      idling_(topology.environment().loop, [this] { end_idling(); }),
      end_(topology.environment().loop, [this] { end_trial(); }) {
  start_.start(0s);
}

void IdleProbe::start_trial() {
  const Environment& environment = topology_.environment();
  const auto* span = std::ranges::upper_bound(trial_spans, environment.idle_limit + margin);
  if (!topology_.is_ready()) {
    topology_.wait(topology_watcher_);
  } else if (span == trial_spans.end() || topology_.home().is_failing()) {
    start_.start(jittered(4s, 0.5));
  } else {
    const auto& credentials = environment.settings.upstream.url.credentials;
    node_.emplace(environment, topology_.home().address(), nullptr);
    connection_.emplace(*node_, Login{.credentials = credentials,
                                      .configured = credentials.has_value(),
                                      .is_optional = true});
    connection_->connect();
    idling_.start(span_ = *span);
  }
}

// Any reply will do, even NOAUTH.
void IdleProbe::end_idling() {
  has_survived_ = false;
  end_.start(connection_->is_open() ? 2s : 0s);
  if (!connection_->is_open()) return;
  const auto done = [this](const Query::Replies& replies, Time /*sent*/) {
    has_survived_ = !replies.empty();
    end_.start(0s);
  };
  connection_->send(std::make_unique<Query>(1, done)).append(resp::ping);
}

void IdleProbe::end_trial() {
  connection_.reset();
  node_.reset();
  if (has_survived_) topology_.environment().idle_limit = span_ - margin;
  start_.start(has_survived_ ? 0s : jittered(30s, 0.5));
}

}  // namespace nearside::upstream
