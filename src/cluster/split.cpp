#include "split.hpp"

#include "nearside/client/clients.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

class Gather final : public Collector {
 public:
  Gather(Client& client, Place place, std::size_t parts, Merge merge)
      : client_(client),
        place_(std::move(place)),
        merge_(std::move(merge)),
        replies_(parts),
        missing_(parts) {}
  Gather(const Gather&) = delete;
  Gather& operator=(const Gather&) = delete;
  ~Gather() override {
    if (missing_ > 0) client_.fill(place_, "");
  }

  bool is_muted() const { return place_.is_muted; }
  bool has_error() const { return has_error_; }

  void collect(std::size_t index, std::string_view reply) override {
    has_error_ = has_error_ || resp::is_error(reply);
    const memory::Budget& budget = client_.clients().budget();
    is_too_large_ = is_too_large_ || held_.bytes() + reply.size() > budget.shares().largest_whole();
    if (!is_too_large_) {
      replies_[index] = reply;
      held_.add(reply.size());
    }
    if (--missing_ > 0) return;
    Buffer out;
    const bool were_abandoned = client_.is_closing() && std::ranges::count(replies_, "") > 0;
    if (is_too_large_) {
      out.append(resp::error(budget.reply_too_large()));
    } else if (!were_abandoned) {
      merge_(replies_, out);
    }
    client_.fill(place_, out.view());
  }

 private:
  Client& client_;
  Place place_;
  Merge merge_;
  std::vector<std::string> replies_;
  std::size_t missing_;
  Charge held_;
  bool is_too_large_ = false;
  bool has_error_ = false;
};

class Split final : public Work {
 public:
  using Run = std::function<Step(std::size_t)>;

  Split(Client& client, Place place, std::size_t parts, Merge merge, Run run, Pace pace)
      : client_(client),
        parts_(parts),
        run_(std::move(run)),
        pace_(pace),
        gather_(std::make_shared<Gather>(client, std::move(place), parts, std::move(merge))) {}

  // A part may leave work of its own, which comes before the next part.
  bool advance() override {
    for (; next_ < parts_ && client_.work().back().get() == this; ++next_) {
      if (pace_ == Pace::in_turn && !client_.is_idle()) return false;
      if (pace_ == Pace::in_turn && gather_->has_error()) {
        gather_->collect(next_, "");
        continue;
      }
      const Step step =
          client_.run_into({gather_, next_, gather_->is_muted()}, [&] { return run_(next_); });
      client_.end_try(step);
      if (step != Step::done) return false;
    }
    return next_ == parts_;
  }

 private:
  Client& client_;
  std::size_t parts_;
  std::size_t next_ = 0;
  Run run_;
  Pace pace_;
  std::shared_ptr<Gather> gather_;
  Charge charge_{parts_ * memory::cost_of_key};
};

using RunPiece = std::function<Step(const command::Call&, const Target&)>;

void start(Client& client, Place place, std::vector<Piece> pieces, Merge merge, RunPiece run) {
  const std::size_t parts = pieces.size();
  auto run_piece = [pieces = std::move(pieces), run = std::move(run)](std::size_t index) {
    const auto args = resp::split_request(pieces[index].request);
    return run(command::classify(args, pieces[index].request), pieces[index].target);
  };
  client.add_work(std::make_unique<Split>(client, std::move(place), parts, std::move(merge),
                                          std::move(run_piece), Pace::together));
}

RunPiece straight_to_target(Router& router, Client& client) {
  return [&router, &client](const command::Call& call, const Target& target) {
    if (call.kind != command::Kind::urgent) return router.send_to(client, call, target);
    return router.forwarder().send_control(
        client, {.request = std::string(call.bytes), .node = target.node, .is_urgent = true});
  };
}

}  // namespace

Step split(Router& router, Client& client, std::vector<Piece> pieces, Merge merge) {
  start(client, client.take_place(), std::move(pieces), std::move(merge),
        straight_to_target(router, client));
  return Step::done;
}

void split_unheard(Router& router, Client& client, std::vector<Piece> pieces, Merge merge) {
  Place place = client.take_place();
  place.is_muted = true;
  start(client, std::move(place), std::move(pieces), std::move(merge),
        straight_to_target(router, client));
}

Step split_with(RunPart run, Client& client, std::vector<Piece> pieces, Merge merge) {
  start(client, client.take_place(), std::move(pieces), std::move(merge),
        [run = std::move(run)](const command::Call& call, const Target&) { return run(call); });
  return Step::done;
}

Step split_into(std::size_t parts, std::function<Step(std::size_t)> run, Pace pace, Client& client,
                Merge merge) {
  client.add_work(std::make_unique<Split>(client, client.take_place(), parts, std::move(merge),
                                          std::move(run), pace));
  return Step::done;
}

}  // namespace nearside::core
