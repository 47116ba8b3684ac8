#include "split.hpp"

#include "nearside/client/clients.hpp"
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

  void collect(std::size_t index, std::string_view reply) override {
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
      out.append(resp::error(budget.too_large("reply")));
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
};

class Split final : public Work {
 public:
  using Run = std::function<Step(const command::Call&, const Target&)>;

  Split(Client& client, Place place, std::vector<Piece> pieces, Merge merge, Run run)
      : client_(client),
        pieces_(std::move(pieces)),
        run_(std::move(run)),
        gather_(
            std::make_shared<Gather>(client, std::move(place), pieces_.size(), std::move(merge))) {}

  // A part may leave work of its own, which comes before the next part.
  bool advance() override {
    while (next_ < pieces_.size() && client_.work().back().get() == this) {
      const Piece& piece = pieces_[next_];
      const auto args = resp::split_request(piece.request);
      const Step step = client_.run_into({gather_, next_, gather_->is_muted()}, [&] {
        return run_(command::classify(args, piece.request), piece.target);
      });
      client_.end_try(step);
      if (step != Step::done) return false;
      ++next_;
    }
    return next_ == pieces_.size();
  }

 private:
  Client& client_;
  std::vector<Piece> pieces_;
  std::size_t next_ = 0;
  Run run_;
  std::shared_ptr<Gather> gather_;
};

Split::Run straight_to_target(Router& router, Client& client) {
  return [&router, &client](const command::Call& call, const Target& target) {
    if (call.kind != command::Kind::urgent) return router.send_to(client, call, target);
    return router.forwarder().send_control(
        client, {.request = std::string(call.bytes), .node = target.node, .is_urgent = true});
  };
}

}  // namespace

Step split(Router& router, Client& client, std::vector<Piece> pieces, Merge merge) {
  client.add_work(std::make_unique<Split>(client, client.take_place(), std::move(pieces),
                                          std::move(merge), straight_to_target(router, client)));
  return Step::done;
}

void split_unheard(Router& router, Client& client, std::vector<Piece> pieces, Merge merge) {
  Place place = client.take_place();
  place.is_muted = true;
  client.add_work(std::make_unique<Split>(client, std::move(place), std::move(pieces),
                                          std::move(merge), straight_to_target(router, client)));
}

Step split_with(RunPart run, Client& client, std::vector<Piece> pieces, Merge merge) {
  const auto run_anywhere = [run = std::move(run)](const command::Call& call, const Target&) {
    return run(call);
  };
  client.add_work(std::make_unique<Split>(client, client.take_place(), std::move(pieces),
                                          std::move(merge), run_anywhere));
  return Step::done;
}

}  // namespace nearside::core
