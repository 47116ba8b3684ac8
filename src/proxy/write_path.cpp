#include "write_path.hpp"

#include "effects.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::proxy {
namespace {

namespace flag = command::flag;

class Forward final : public upstream::Request {
 public:
  Forward(Client& client, cache::Scope scope, const command::Call& call)
      : effects_(client.proxy(), call.flags, call.keys),
        reply_(client, call.has(flag::opaque | flag::hands_off) ? Order::bars_hits : Order::free),
        scope_(scope),
        shape_(call.shape),
        awaits_pong_(call.has(flag::opaque)) {}

  bool on_reply(std::string_view frame) override {
    if (awaits_pong_ && held_.empty()) {
      held_ = frame;
      return false;
    }
    answer(awaits_pong_ ? held_ : frame);
    return true;
  }

  void on_failure(const upstream::Failure& failure) override {
    if (!held_.empty()) {
      answer(held_);  // only the PING was lost, and the lane's entries went with it
      return;
    }
    effects_.on_failure(failure);
    reply_.fail(failure);
  }

 private:
  void answer(std::string_view frame) {
    effects_.on_reply(frame, scope_);
    reply_.send(frame, shape_);
  }

  Effects effects_;
  Reply reply_;
  cache::Scope scope_;
  resp::Shape shape_;
  bool awaits_pong_;
  std::string held_;
};

}  // namespace

void forward(Client& client, upstream::Lane& lane, const command::Call& call) {
  Buffer& out = lane.connection().send(std::make_unique<Forward>(client, lane.scope(), call));
  out.append(call.bytes);
  // Redis announces what a command changed after its reply. By the PONG, all of that has come.
  if (call.has(flag::opaque)) out.append(resp::ping);
}

}  // namespace nearside::proxy
