#include "nearside/command/absent.hpp"
#include "nearside/command/table.hpp"
#include "nearside/forward/forwarder.hpp"
#include "nearside/forward/large_replies.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

// A command on a shared lane that fills nothing: a write, or a read that is not worth caching.

namespace nearside::core {
namespace {

namespace flag = command::flag;

class LaneRequest final : public upstream::Request {
 public:
  LaneRequest(Forwarder& forwarder, ForwardedCommand&& forwarded, upstream::Lane& lane)
      : forwarder_(forwarder), forwarded_(std::move(forwarded)), lane_(lane) {}
  LaneRequest(Forwarder& forwarder, Reply reply, const ChosenLane& chosen,
              const command::Call& call)
      : forwarder_(forwarder),
        forwarded_(forwarder, std::move(reply), call, chosen.target),
        lane_(chosen.lane) {
    forwarded_.note_replica(chosen.is_replica);
  }

  static void start(std::unique_ptr<LaneRequest> request) {
    LaneRequest& self = *request;
    ForwardedCommand& forwarded = self.forwarded_;
    self.may_pause = !forwarded.is_read();
    self.expected_bytes = forwarded.guess.bytes;
    self.has_own_errors = forwarded.may_get_own_errors();
    self.owner = forwarded.reply.client().id();
    // The keys of a watched read are mostly tracked already.
    if (forwarded.is_read() && forwarded.target.slot != upstream::no_slot && !forwarded.watcher)
      self.lane_.spare_next_read();
    self.awaits_announcements = (forwarded.flags & flag::opaque) != 0;
    // Redis would track what a script reads.
    if (self.awaits_announcements) self.lane_.spare_next_read();
    if ((forwarded.flags & flag::untracked) != 0) self.lane_.spare_now();
    self.lane_.connection().send(std::move(request));
    forwarded.write_to(self.lane_.connection());
    self.frames_left_ = forwarded.replies_due();
  }

  resp::Types reply_types() const override { return forwarded_.reply_types(); }

  void on_overdue() override {
    if (!is_spent()) forwarded_.answer_if_stale();
  }

  void on_passed(const upstream::Holdup& holdup) override {
    if (!is_spent()) forwarded_.overtake(holdup);
  }

  std::unique_ptr<upstream::Pieces> on_large_reply(const upstream::LargeFrame& frame) override {
    if (is_spent()) return std::make_unique<Relay>();
    if (forwarder_.holds_whole(frame)) return nullptr;
    auto relay = std::make_unique<Relay>();
    if (!forwarder_.has_room_for(frame, 1) && forwarded_.may_reread()) {
      note_size(frame.least_size);
      forwarded_.reread();
    } else if (!frame.is_whole && forwarded_.can_stream(frame)) {
      forwarded_.stream_to(*relay, frame);

    } else {
      return nullptr;
    }
    return relay;
  }

  bool on_reply(std::string_view frame) override {
    --frames_left_;
    if (is_spent()) return frames_left_ == 0;

    const auto reply = forwarded_.take(frame);
    if (!reply) return false;
    note_size(forwarded_.size_of(frame));
    if (forwarded_.reply.client().sequence().is_rereading() && forwarded_.may_reread() &&
        forwarded_.stream() == nullptr) {
      forwarded_.reread();
      return frames_left_ == 0;
    }
    if (awaits_announcements) {
      held_ = *reply;
    } else {
      answer(*reply, lane_.scope());
    }
    return true;
  }

  void on_announced() override {
    if (!is_spent()) answer(held_, lane_.scope());
  }

  void on_failure(const upstream::Failure& failure) override {
    if (is_spent()) return;
    if (held_.empty()) {
      forwarded_.recover(failure, lane_.node());
    } else {
      answer(held_, cache::no_lane);  // only the announcements were lost
    }
  }

 private:
  // It was a read, and its client has been answered in another way.
  bool is_spent() const { return forwarded_.reply.is_sent(); }
  void note_size(std::size_t bytes) {
    forwarder_.note_reply(&forwarded_.reply.client(), forwarded_.guess, forwarded_.request.view(),
                          bytes);
  }
  void note_allowed(const Client& client) const {
    if (forwarded_.kind != command::Kind::ping && forwarded_.kind != command::Kind::exec) return;
    client.session().identity()->remember(
        std::string(command::all_specs()[forwarded_.guess.command].name), resp::ok);
  }

  void answer(std::string_view frame, cache::Scope source) {
    if (forwarded_.follow(frame, lane_.node())) return;
    Client& client = forwarded_.reply.client();
    if (source != cache::no_lane && command::is_hand_off(forwarded_.flags, frame)) {
      const HeldReplies::Trip trip{source, sent};
      if (HeldReplies::is_worthwhile(client, trip, frame.size())) {
        forwarded_.effects.leave_out_hand_off();
        forwarded_.effects.on_reply(frame, lane_.node(), source);
        Buffer out;
        forwarded_.write_answer(frame, out);
        forwarder_.held_replies().hold(std::move(forwarded_.reply), out.view(), trip);
        return;
      }
    }
    if (forwarded_.is_read() && !lane_.is_unrestricted() && !resp::is_error(frame))
      note_allowed(client);
    forwarded_.effects.on_reply(frame, lane_.node(), source);
    if (upstream::Filters& filters = forwarder_.filters();
        filters.is_on() && forwarded_.is_read()) {
      if (const auto key = command::key_shown_absent(forwarded_.request.view(), frame))
        filters.note_absent(*key, forwarded_.target.slot);
    }
    forwarded_.answer(frame);
  }

  Forwarder& forwarder_;
  ForwardedCommand forwarded_;
  upstream::Lane& lane_;
  std::string held_;
  std::size_t frames_left_ = 0;  // all must be taken, even when the command is spent
};

}  // namespace

void Forwarder::forward(Client& client, const ChosenLane& chosen, const command::Call& call) {
  const Order order =
      call.has(flag::opaque | flag::hands_off) ? Order::bars_hits : chosen.order_of_reads();
  LaneRequest::start(std::make_unique<LaneRequest>(*this, Reply(client, order), chosen, call));
}

void Forwarder::forward(ForwardedCommand forwarded, upstream::Lane& lane) {
  LaneRequest::start(std::make_unique<LaneRequest>(*this, std::move(forwarded), lane));
}

}  // namespace nearside::core
