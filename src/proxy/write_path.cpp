#include "write_path.hpp"

#include "absent.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::proxy {
namespace {

namespace flag = command::flag;

class Forward final : public upstream::Request {
 public:
  Forward(Errand errand, upstream::Lane& lane) : errand_(std::move(errand)), lane_(lane) {}

  void write_to(Buffer& out) {
    errand_.write_to(out);
    // Redis announces what a command changed after its reply. By the PONG, all of that has come.
    if (awaits_pong()) out.append(resp::ping);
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
    errand_.effects.on_reply(frame, lane_.node(), source);
    if (upstream::Filters& filters = errand_.reply.client().proxy().filters;
        filters.is_on() && errand_.is_read()) {
      if (const auto key = key_shown_absent(errand_.request, frame))
        filters.note_absent(*key, errand_.target.slot);
    }
    if (errand_.kind != command::Kind::exec) {
      errand_.reply.send(frame, errand_.shape);
      return;
    }
    Buffer out;
    resp::write_results(out, frame, errand_.result_shapes,
                        errand_.reply.client().session().protocol);
    errand_.reply.send(out.view());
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
  Errand errand(Reply(client, order), call, way.target);
  errand.stale = options.stale;
  errand.on_replica = way.is_replica;
  forward(std::move(errand), way.lane);
}

void forward(Errand errand, upstream::Lane& lane) {
  if (errand.is_read() && errand.target.slot != upstream::no_slot) lane.spare_next_read();
  if ((errand.flags & flag::untracked) != 0) lane.spare_now();
  auto request = std::make_unique<Forward>(std::move(errand), lane);
  Forward& sent = *request;
  sent.write_to(lane.connection().send(std::move(request)));
}

}  // namespace nearside::proxy
