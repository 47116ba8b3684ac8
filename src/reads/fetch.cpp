#include "fetch.hpp"

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/forward/large_replies.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

std::uint64_t hash_of(const upstream::Lane& lane, std::string_view request) {
  return hash_bytes(request, lane.scope()) | 1U;
}

}  // namespace

Fetch::Fetch(Reads& reads, upstream::Lane& lane, upstream::Slot slot, const command::Call& call)
    : reads_(reads),
      lane_(lane),
      slot_(slot),
      request_(call.bytes),
      fill_(reads.coherence_, lane.scope()),
      guess_(reads.forwarder_.guess_reply(call, lane.node())),
      reply_types_(call.spec->replies) {
  has_own_errors = call.has(command::flag::own_errors);
  expected_bytes = guess_.bytes;
  charge_.set(request_.size() + call.keys.size() * memory::cost_of_key);
  if (!call.has(command::flag::hash)) return;
  if (lane.node().expires_hash_fields) deadlines_.emplace(call, lane);
  lacks_deadlines_ = !deadlines_;
}

Fetch::~Fetch() {
  stop_joining();
}

void Fetch::stop_joining() {
  const auto found = reads_.fetches_.find(hash_);
  if (found != reads_.fetches_.end() && found->second == this) reads_.fetches_.erase(found);
}

Fetch* Fetch::find(Reads& reads, const upstream::Lane& lane, std::string_view request,
                   Time barrier) {
  const auto found = reads.fetches_.find(hash_of(lane, request));
  if (found == reads.fetches_.end()) return nullptr;
  Fetch& fetch = *found->second;
  const bool fits = &fetch.lane_ == &lane && fetch.request_ == request && fetch.sent >= barrier &&
                    fetch.fill_.is_current();
  return fits ? &fetch : nullptr;
}

Fetch& Fetch::start(std::unique_ptr<Fetch> fetch, std::string_view command) {
  Fetch& started = *fetch;
  bool needs_tracking = false;
  for (std::size_t i = 0; i < started.fill_.size(); ++i)
    needs_tracking = needs_tracking ||
                     started.reads_.settings_.rules.match(started.fill_.name(i)).needs_tracking();
  if (needs_tracking && started.lane_.caches()) {
    started.lane_.track_next_read();
  } else if (started.fill_.size() > 0) {
    started.lane_.spare_now();
  } else {
    started.lane_.spare_next_read();
  }
  Buffer& out = started.lane_.connection().send(std::move(fetch));
  for (std::size_t i = 0; i < started.fill_.size(); ++i) {
    out.append("*2\r\n$4\r\nPTTL\r\n");
    resp::write_bulk(out, started.fill_.name(i));
  }
  if (started.deadlines_) out.append(started.deadlines_->request());
  out.append(command);
  return started;
}

// One that joins after the fetch has left may find that the key expired in between.
void Fetch::add_waiter(Client& client, const command::Call& call, Order order) {
  if (owner == 0) owner = client.id();
  const bool is_late = sent != never;
  waiters_.push_back({Reply(client, is_late || may_go_again() ? Order::bars_writes : order),
                      is_late ? client.now() : long_ago, call.options.stale});
}

resp::Types Fetch::reply_types() const {
  return fill_.wants_ttl() ? resp::type::number : deadlines_ ? resp::type::any : reply_types_;
}

void Fetch::on_ttl(std::string_view frame) {
  fill_.on_ttl(frame);
  // The user may just lack the right to this key, and then the read fails too.
  if (frame.starts_with("-NOPERM") || frame.starts_with("-ERR unknown"))
    ttl_refusal_ = resp::text_of(frame);
}

// Without room, each waiter would ask Redis for itself.
bool Fetch::is_worth_room(const upstream::LargeFrame& frame) {
  drop_answered_waiters();
  const Forwarder& forwarder = reads_.forwarder_;
  return waiters_.size() > 1 && forwarder.is_best_whole(frame) && !forwarder.has_room_for(frame, 1);
}

std::unique_ptr<upstream::Pieces> Fetch::on_large_reply(const upstream::LargeFrame& frame) {
  Forwarder& forwarder = reads_.forwarder_;
  drop_answered_waiters();
  if (fill_.wants_ttl() || deadlines_ || resp::is_error(frame.head) || forwarder.holds_whole(frame))
    return nullptr;
  const auto needs_it_whole = [&](const Waiter& waiter) {
    return !waiter.reply.can_stream() && !must_go_again(waiter) && !may_go_again();
  };
  if (std::ranges::any_of(waiters_, needs_it_whole)) return nullptr;

  stop_joining();
  forwarder.note_reply(nullptr, guess_, request_, frame.least_size);
  auto relay = std::make_unique<Relay>();
  streamed_.emplace();
  const bool has_room = forwarder.has_room_for(frame, waiters_.size());
  for (Waiter& waiter : waiters_) {
    const bool goes_again = may_go_again() || must_go_again(waiter);
    ForwardedCommand forwarded = command_for(waiter);
    if (forwarded.may_reread() && (goes_again || !has_room)) {
      forwarded.reread();
    } else if (goes_again) {
      forwarded.retry(Duration::zero());
    } else {
      streamed_->emplace_back(std::move(forwarded)).stream_to(*relay, frame);
    }
  }
  return relay;
}

bool Fetch::on_reply(std::string_view frame) {
  if (streamed_) {
    for (ForwardedCommand& forwarded : *streamed_) {
      forwarded.effects.on_reply(frame, lane_.node(), lane_.scope());
      reads_.forwarder_.note_reply(&forwarded.reply.client(), guess_, request_,
                                   forwarded.size_of(frame));
      forwarded.answer(frame);
    }
    return true;
  }
  if (fill_.wants_ttl()) {
    on_ttl(frame);
    return false;
  }
  if (deadlines_) {
    if (const auto ms = deadlines_->read(frame, lane_)) fill_.limit_life(*ms);
    deadlines_.reset();
    return false;
  }
  drop_answered_waiters();
  reads_.forwarder_.note_reply(waiters_.empty() ? nullptr : &waiters_[0].reply.client(), guess_,
                               request_, frame.size());
  if (resp::is_error(frame)) {
    for (Waiter& waiter : waiters_) {
      ForwardedCommand forwarded = command_for(waiter);
      if (!forwarded.follow(frame, lane_.node())) forwarded.reply.send(frame);
    }
    return true;
  }
  if (!ttl_refusal_.empty()) lane_.note_ttl_refused(ttl_refusal_);
  // The lane may have opened on a newer server than the one that was last at its address.
  if (lacks_deadlines_ && lane_.connection().facts().expires_hash_fields) fill_.limit_life(0);
  if (!lane_.caches() || !lane_.tracked_last_read()) fill_.note_untracked();
  for (std::size_t i = 0; i < fill_.size(); ++i) {
    if (!lane_.note_allowed(guess_.command, fill_.name(i), fill_.size() > 1))
      fill_.note_untracked();
    if (fill_.is_absent(i)) reads_.filters_.note_absent(fill_.name(i), slot_);
  }
  if (fill_.size() > 0) reads_.topology_.watch_slot(slot_);
  finish(frame);
  return true;
}

void Fetch::on_overdue() {
  drop_answered_waiters();
  for (Waiter& waiter : waiters_) {
    if (!waiter.reply.client().sequence().has(Order::bars_hits))
      reads_.forwarder_.answer_stale(waiter.reply, request_, waiter.stale);
  }
}

// If this read is itself the slow one, it would take as long on any other lane.
void Fetch::on_passed(const upstream::Holdup& holdup) {
  drop_answered_waiters();
  for (Waiter& waiter : waiters_) {
    if (may_overtake(waiter.reply.client(), holdup) && holdup.request != this) send_again(waiter);
  }
}

void Fetch::drop_answered_waiters() {
  const auto is_answered = [](const Waiter& waiter) { return waiter.reply.is_sent(); };
  if (std::ranges::none_of(waiters_, is_answered)) return;
  decltype(waiters_) left;
  for (Waiter& waiter : waiters_) {
    if (!is_answered(waiter)) left.push_back(std::move(waiter));
  }
  waiters_.clear();
  for (Waiter& waiter : left) waiters_.push_back(std::move(waiter));
}

void Fetch::on_failure(const upstream::Failure& failure) {
  drop_answered_waiters();
  for (Waiter& waiter : waiters_) command_for(waiter).recover(failure, lane_.node());
}

std::string_view Fetch::own(std::string_view part, std::string_view original) const {
  return std::string_view(request_).substr(static_cast<std::size_t>(part.data() - original.data()),
                                           part.size());
}

void Fetch::allow_joining() {
  hash_ = hash_of(lane_, request_);
  reads_.fetches_[hash_] = this;
}

bool Fetch::must_go_again(const Waiter& waiter) const {
  const Sequence& sequence = waiter.reply.client().sequence();
  return (waiter.arrival != long_ago && waiter.arrival >= fill_.earliest_expiry(sent)) ||
         (sequence.is_rereading() && !sequence.has_writes());
}

void Fetch::answer(std::string_view frame, resp::Shape shape) {
  const bool is_shared = frame.size() >= 512 && frame.size() * waiters_.size() >= memory::large;
  for (Waiter& waiter : waiters_) {
    if (must_go_again(waiter)) {
      send_again(waiter);
    } else if (!is_shared) {
      waiter.reply.send(frame, shape);
    }
  }
  if (is_shared) answer_shared(frame, shape);
}

// There is one copy for each protocol, however many wait.
void Fetch::answer_shared(std::string_view frame, resp::Shape shape) {
  std::map<resp::Protocol, SharedBytes> copies;
  drop_answered_waiters();
  for (Waiter& waiter : waiters_) {
    const auto [copy, is_new] = copies.try_emplace(waiter.reply.client().session().protocol());
    if (is_new) {
      Buffer out;
      resp::write_reply(out, frame, shape, copy->first);
      copy->second = {out, out.size()};
    }
    waiter.reply.send(copy->second);
  }
}

void Fetch::send_again(Waiter& waiter) const {
  command_for(waiter).retry(Duration::zero());
}

ForwardedCommand Fetch::command_for(Waiter& waiter) const {
  const auto args = resp::split_request(request_);
  command::Call call = command::classify(args, request_);
  call.options = {.stale = waiter.stale};
  ForwardedCommand forwarded(reads_.forwarder_, std::move(waiter.reply), call, {slot_});
  forwarded.note_replica(lane_.connection().login().reads_replica);
  return forwarded;
}

}  // namespace nearside::core
