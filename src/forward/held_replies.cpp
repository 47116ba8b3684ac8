#include "nearside/forward/held_replies.hpp"

#include "nearside/upstream/slot_watch.hpp"

namespace nearside::core {
namespace {

using namespace std::chrono_literals;
using Trip = HeldReplies::Trip;

// A held reply does not count towards its client's backlog.
constexpr std::size_t largest_held = 16 << 10;

// A lane that has had no hit for two trips is not expected to have one in the next.
bool is_in_use(const upstream::Lane& lane, const Trip& trip) {
  return lane.connection().is_open() && !lane.is_passed() &&
         lane.last_causal_hit > trip.sent - (trip.answered - trip.sent);
}

bool lags(const upstream::Lane& lane, const Trip& trip) {
  return lane.scope() != trip.lane && lane.connection().confirmed() < trip.answered;
}

bool has_lagging_watch(const upstream::Lane& lane, const Trip& trip) {
  return lane.node().slot_watch != nullptr && lane.node().slot_watch->lags(trip.answered);
}

// A frozen node delays the first few hand-offs this long. Then it has no more hits.
Time deadline_of(const Trip& trip) {
  return trip.answered + std::clamp<Duration>(2 * (trip.answered - trip.sent), 1ms, 20ms);
}

}  // namespace

HeldReplies::HeldReplies(net::Loop& loop, Coherence& coherence, Figures& figures)
    : loop_(loop),
      coherence_(coherence),
      count_(figures, "hand_offs_held", "Hand-offs that waited for other lanes."),
      task_([this] { release(); }),
      timer_(loop_, [this] { release(); }) {}

bool HeldReplies::is_worthwhile(const Client& client, const Trip& trip, std::size_t reply_size) {
  bool any = false;
  client.session().identity()->for_each_lane([&](const upstream::Lane& lane) {
    any = any || (is_in_use(lane, trip) && (lags(lane, trip) || has_lagging_watch(lane, trip)));
  });
  return any && reply_size <= largest_held;
}

void HeldReplies::hold(Reply reply, std::string_view bytes, const Trip& trip) {
  ++count_;
  await_lanes(held_.emplace_back(Held{std::move(reply), std::string(bytes), trip}));
  loop_.defer(task_);
}

bool HeldReplies::await_lanes(const Held& held) {
  bool waits = false;
  const Trip& trip = held.trip;
  held.reply.client().session().identity()->for_each_lane([&](upstream::Lane& lane) {
    if (!is_in_use(lane, trip)) return;
    if (lags(lane, trip)) lane.confirm(trip.answered, task_);
    if (has_lagging_watch(lane, trip)) lane.node().slot_watch->confirm(trip.answered, task_);
    waits = waits || lags(lane, trip) || has_lagging_watch(lane, trip);
  });
  return waits;
}

void HeldReplies::release() {
  task_.unlink();
  for (; !held_.empty(); held_.pop_front()) {
    Held& held = held_.front();
    const Duration left = deadline_of(held.trip) - read_clock();
    if (left > 0s && await_lanes(held)) {
      timer_.start(left);
      return;
    }
    coherence_.note_hand_off(held.trip.answered, held.trip.lane);
    held.reply.send(held.bytes);
  }
  timer_.cancel();
}

}  // namespace nearside::core
