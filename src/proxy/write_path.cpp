#include "write_path.hpp"

#include "absent.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::proxy {
namespace {

namespace flag = command::flag;

class Forward final : public upstream::Request {
 public:
  Forward(Errand&& errand, upstream::Lane& lane) : errand_(std::move(errand)), lane_(lane) {}

  Forward(Reply reply, const Way& way, const command::Call& call, const ReadOptions& options)
      : errand_(std::move(reply), call, way.target), lane_(way.lane) {
    errand_.stale = options.stale;
    errand_.on_replica = way.is_replica;
  }

  static void start(std::unique_ptr<Forward> request) {
    Forward& self = *request;
    Errand& errand = self.errand_;
    if (errand.is_read() && errand.target.slot != upstream::no_slot) self.lane_.spare_next_read();
    if ((errand.flags & flag::untracked) != 0) self.lane_.spare_now();
    Buffer& out = self.lane_.connection().send(std::move(request));
    errand.write_to(out);
    // Redis announces what a command changed after its reply. By the PONG, all of that has come.
    if (self.awaits_pong()) out.append(resp::ping);
  }

  bool on_reply(std::string_view frame) override {
    if (!held_.empty()) {
      answer(held_, lane_.scope());
      return true;
    }
    const auto reply = errand_.take(frame);
    if (!reply) return false;
    if (awaits_pong()) {
      held_ = *reply;
      return false;
    }
    answer(*reply, lane_.scope());
    return true;
  }

  void on_failure(const upstream::Failure& failure) override {
    if (held_.empty()) {
      errand_.recover(failure, lane_.node());
    } else {
      answer(held_, cache::no_lane);  // only the PING was lost, and the announcements with it
    }
  }

 private:
  bool awaits_pong() const { return (errand_.flags & flag::opaque) != 0; }

  void answer(std::string_view frame, cache::Scope source) {
    if (errand_.follow(frame, lane_.node())) return;
    Client& client = errand_.reply.client();
    if (source != cache::no_lane && command::is_hand_off(errand_.flags, frame)) {
      const HeldReplies::Trip trip{source, sent};
      if (HeldReplies::is_worthwhile(client, trip, frame.size())) {
        errand_.effects.remove(flag::hands_off);
        errand_.effects.on_reply(frame, lane_.node(), source);
        Buffer out;
        rewrite(frame, out);
        client.proxy().held_replies.hold(std::move(errand_.reply), out.view(), trip);
        return;
      }
    }
    errand_.effects.on_reply(frame, lane_.node(), source);
    if (upstream::Filters& filters = client.proxy().filters; filters.is_on() && errand_.is_read()) {
      if (const auto key = key_shown_absent(errand_.request, frame))
        filters.note_absent(*key, errand_.target.slot);
    }
    if (errand_.kind != command::Kind::exec) {
      errand_.reply.send(frame, errand_.shape);
      return;
    }
    Buffer out;
    rewrite(frame, out);
    errand_.reply.send(out.view());
  }

  void rewrite(std::string_view frame, Buffer& out) const {
    const resp::Protocol protocol = errand_.reply.client().session().protocol;
    if (errand_.kind == command::Kind::exec) {
      resp::write_results(out, frame, errand_.result_shapes, protocol);
    } else {
      resp::write_reply(out, frame, errand_.shape, protocol);
    }
  }

  Errand errand_;
  upstream::Lane& lane_;
  std::string held_;
};

}  // namespace

void forward(Client& client, const Way& way, const command::Call& call,
             const ReadOptions& options) {
  const Order order =
      call.has(flag::opaque | flag::hands_off) ? Order::bars_hits : way.order_of_reads();
  Forward::start(std::make_unique<Forward>(Reply(client, order), way, call, options));
}

void forward(Errand errand, upstream::Lane& lane) {
  Forward::start(std::make_unique<Forward>(std::move(errand), lane));
}

}  // namespace nearside::proxy
