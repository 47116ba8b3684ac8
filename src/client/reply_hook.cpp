#include "nearside/client/reply_hook.hpp"

namespace nearside::core {
namespace {

class PendingHook final : public Work {
 public:
  PendingHook(Client& client, std::shared_ptr<KeptReply> kept, ReplyHook hook)
      : client_(client),
        place_(client.take_place()),
        kept_(std::move(kept)),
        hook_(std::move(hook)) {
    client.hold_pushes();
  }

  bool advance() override {
    if (!kept_->bytes || !client_.is_idle()) return false;
    hook_(Reply(client_, Order::bars_all, std::move(place_)), kept_->bytes->view());
    return true;
  }
  bool outlives_connection() const override { return true; }

 private:
  Client& client_;
  Place place_;
  std::shared_ptr<KeptReply> kept_;
  ReplyHook hook_;
};

}  // namespace

Step run_then(Client& client, const std::function<Step()>& run, ReplyHook hook) {
  if (!client.is_idle()) return Step::wait;
  const auto kept = std::make_shared<KeptReply>();
  const std::size_t earlier_work = client.work().size();
  const Step step = client.run_into({kept, 0, client.is_muted()}, run);
  if (step != Step::done) return step;

  auto pending = std::make_unique<PendingHook>(client, kept, std::move(hook));
  if (!pending->advance()) client.add_work(std::move(pending), earlier_work);
  return step;
}

}  // namespace nearside::core
