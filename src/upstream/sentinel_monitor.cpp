#include "sentinel_monitor.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/random.hpp"
#include "nearside/base/text.hpp"
#include "nearside/resp/value.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr Duration poll_interval = 1s;
constexpr Duration least_between_polls = 20ms;
// A sentinel's word outlives it for as long as the others may need to learn what it knew.
constexpr Duration answer_life = 5s;
// At start, how long the first answer waits for better ones.
constexpr Duration first_wait = 200ms;
constexpr Duration longest_hold = 3s;

Login sentinel_login(const config::SentinelSettings& settings) {
  if (settings.password.empty()) return {};
  Login login{config::Credentials{std::nullopt, settings.password}};
  if (!settings.user.empty()) login.credentials->user = settings.user;
  return login;
}

// By the reply to SENTINEL MASTER. In the last two states, the sentinel names the new primary.
bool is_before_promotion(const resp::Value& about) {
  const std::string state(about.field("failover-state").text());
  return !state.empty() && state != "reconf_slaves" && state != "update_config";
}

}  // namespace

class SentinelMonitor::Sentinel final : private Connection::Observer {
 public:
  Sentinel(SentinelMonitor& monitor, const config::Address& address)
      : node(monitor.topology_.environment(), address, nullptr),
        monitor_(monitor),
        questions_(node, {}),
        events_(node, {}) {
    events_.observe(this);
  }

  void ask() {
    const std::string& name = node.settings().upstream.url.sentinel_name;
    for (Connection* connection : {&questions_, &events_})
      connection->set_login(sentinel_login(node.settings().upstream.sentinel));
    if (events_.is_closed()) {
      events_.send(std::make_unique<Unheeded>())
          .append(resp::command({"PSUBSCRIBE", "+try-failover", "+promoted-slave", "+switch-master",
                                 "-failover-abort-*"}));
    }
    events_.keep_alive(read_clock());
    ask_again_ = !questions_.is_idle();
    if (ask_again_) return;
    // The epoch comes first, so that the address is at least as new as it.
    Buffer& out = questions_.send(std::make_unique<Query>(
        3, [this](const Query::Replies& replies, Time) { on_answer(replies); }));
    out.append(resp::command({"SENTINEL", "MASTER", name}));
    out.append(resp::command({"SENTINEL", "GET-MASTER-ADDR-BY-NAME", name}));
    out.append(resp::command({"SENTINEL", "SLAVES", name}));
  }

  bool is_listening() const { return events_.is_open(); }

  Node node;
  SlotRange answer;
  std::int64_t epoch = 0;
  bool is_failing_over = false;
  Time answered = long_ago;
  std::string problem;  // with the latest question; empty if it was answered
  Time failed = long_ago;

 private:
  void on_answer(const Query::Replies& replies) {
    const resp::Value about = replies.empty() ? resp::Value() : resp::Value::decode(replies[0]);
    if (const auto primary = replies.empty() ? std::nullopt : parse_sentinel_primary(replies[1])) {
      answer = {.primary = *primary, .replicas = parse_sentinel_replicas(replies[2])};
      epoch = about.field("config-epoch").number().value_or(0);
      is_failing_over = is_before_promotion(about);
      answered = read_clock();
      problem.clear();
    } else {
      problem = replies.empty() ? questions_.last_cause() : printable(about.text());
      if (problem.starts_with("NOAUTH") || problem.starts_with("WRONGPASS"))
        problem += " (see upstream.sentinel.password)";
      failed = read_clock();
      node.warn_once("cannot use this sentinel: " + problem);
    }
    monitor_.decision_.start(0s);
    if (ask_again_) monitor_.refresh(nullptr);
  }

  void on_open() override {}
  void on_close(const Failure& /*failure*/, const std::string& /*cause*/) override {}

  // The first confirmation answers the PSUBSCRIBE.
  bool on_push(std::string_view frame) override {
    const resp::Value event = resp::Value::decode(frame);
    if (event.size() == 4) monitor_.on_event(event[2].text(), event[3].text());
    return events_.is_idle();
  }

  SentinelMonitor& monitor_;
  Connection questions_;
  Connection events_;
  bool ask_again_ = false;
};

SentinelMonitor::SentinelMonitor(Topology& topology)
    : topology_(topology),
      closer_([this] { topology_.primary(0).close_connections("it has become a replica"); }),
      poll_(topology.environment().loop, [this] { on_poll(); }),
      decision_(topology.environment().loop, [this] { decide(); }),
      hold_(topology.environment().loop, [this] { end_hold(); }) {
  for (const config::Address& address : topology.environment().settings.upstream.url.addresses) {
    sentinels_.emplace_back(*this, address);
  }
  poll_.start(0s);
}

SentinelMonitor::~SentinelMonitor() = default;

void SentinelMonitor::refresh(Node* /*ask*/) {
  is_wanted_ = true;
  poll_.start(asked_ + least_between_polls - read_clock());
}

void SentinelMonitor::on_disowned(Node& node) {
  node.loop().defer(closer_);
}

// A failover is announced. So while all sentinels can be heard and no client is at work, they are
// asked only to keep the connections alive.
void SentinelMonitor::on_poll() {
  const Time now = read_clock();
  const bool is_calm = !std::exchange(is_wanted_, false) && topology_.is_ready() &&
                       topology_.is_quiet(now) && !topology_.home().is_failing() &&
                       std::ranges::all_of(sentinels_, &Sentinel::is_listening);
  poll_.start(jittered(poll_interval, 0.85));
  if (!is_calm || now - asked_ >= topology_.environment().idle_limit) ask_all();
}

void SentinelMonitor::ask_all() {
  asked_ = read_clock();
  for (Sentinel& sentinel : sentinels_) sentinel.ask();
  for (Node* node : topology_.nodes()) node->check_silence(asked_);
  topology_.forget_spare_nodes();
}

void SentinelMonitor::decide() {
  const Time now = read_clock();
  const Sentinel* best = nullptr;
  const auto rank = [&](const Sentinel& s) {
    return std::tuple(s.epoch, s.answer.primary == primary_, s.answered);
  };
  const auto counts = [&](const Sentinel& s) {
    return s.answered != long_ago && now - s.answered < answer_life;
  };
  for (const Sentinel& sentinel : sentinels_) {
    if (counts(sentinel) && (best == nullptr || rank(sentinel) > rank(*best))) best = &sentinel;
  }
  if (best == nullptr) {
    // With a primary known, Nearside carries on without its sentinels.
    if (std::ranges::any_of(sentinels_, [](const Sentinel& s) { return s.problem.empty(); }))
      return;
    const Sentinel& first = sentinels_.front();
    topology_.set_failure(first.node.describe(Failure::Kind::not_sent,
                                              "no sentinel names the primary: " + first.problem));
    return;
  }
  first_answer_ = std::min(first_answer_, now);
  const auto is_unheard = [](const Sentinel& s) {
    return s.answered == long_ago && s.failed == long_ago;
  };
  if (!primary_ && now < first_answer_ + first_wait &&
      std::ranges::any_of(sentinels_, is_unheard)) {
    decision_.start(first_answer_ + first_wait - now);
    return;
  }
  Node* old = primary_ ? &topology_.primary(0) : nullptr;
  const bool changed = std::exchange(primary_, best->answer.primary) != best->answer.primary;
  topology_.set_layout({best->answer});
  // Until a sentinel reaches it, the old primary goes on taking writes, all of which will be lost.
  if (changed && old != nullptr) old->close_connections("it is no longer the primary");
  if (changed) end_hold();

  // The failover may have been announced before Nearside listened.
  const bool is_failing_over = std::ranges::any_of(sentinels_, [&](const Sentinel& s) {
    return counts(s) && s.is_failing_over && s.epoch == best->epoch;
  });
  if (!std::exchange(was_failing_over_, is_failing_over) && is_failing_over) begin_hold();
}

void SentinelMonitor::on_event(std::string_view channel, std::string_view message) {
  const config::UpstreamSettings& settings = topology_.environment().settings.upstream;
  const bool is_ours = message.starts_with(fmt::format("master {} ", settings.url.sentinel_name));
  if (is_ours && channel == "+try-failover" && primary_) {
    begin_hold();
  } else if (is_ours && channel.starts_with("-failover-abort") && hold_.running()) {
    end_hold();
  }
  refresh(nullptr);
}

// A replica is about to be promoted, and the primary's last writes may not reach it.
void SentinelMonitor::begin_hold() {
  if (hold_.running()) return;
  log::info("a failover has begun; commands wait for the new primary");
  hold_.start(std::min(longest_hold, topology_.environment().settings.upstream.timeout));
  topology_.set_ready(false);
}

void SentinelMonitor::end_hold() {
  hold_.cancel();
  topology_.set_ready(true);
}

}  // namespace nearside::upstream
