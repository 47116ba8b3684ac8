#include "nearside/proxy/split_pops.hpp"

#include <cmath>
#include <deque>

#include "nearside/cluster/cluster_routing.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using namespace std::chrono_literals;
using command::Call;
namespace flag = command::flag;

bool has_count(const Call& call) {
  return call.spec->name.ends_with("mpop");
}

// The same command for this key alone. It blocks only if another client has been quicker.
std::string pop_from(std::string_view key, const Call& call) {
  constexpr std::string_view timeout = "0.005";
  if (!has_count(call)) return resp::command({call.args[0], key, timeout});
  std::vector<std::string_view> args{call.args[0]};
  if (call.has(flag::blocks)) args.push_back(timeout);
  const resp::Args options = call.args.subspan(args.size() + 1 + call.keys.size());
  args.insert(args.end(), {"1", key});
  args.insert(args.end(), options.begin(), options.end());
  return resp::command(args);
}

class PopInTurn final : public Work {
 public:
  // The deadline is long_ago for a command that does not block.
  PopInTurn(const JobTools& tools, Client& client, const Call& call, Next next, Time deadline)
      : client_(client),
        place_(client.take_place()),
        next_(next),
        deadline_(deadline),
        type_(call.spec->name.find('z') != std::string_view::npos ? "zset" : "list"),
        needs_check_(has_count(call) || !client.session().identity()->is_unrestricted()),
        jobs_(tools) {
    const auto on_change = [this] {
      next_look_ = long_ago;
      client_.wake();
    };
    for (std::size_t i = 0; i < call.keys.size(); ++i) {
      const std::string_view key = call.keys[i];
      pops_.push_back(pop_from(key, call));
      looks_.push_back(
          {resp::command({"TYPE", key}),
           std::string(key),
           {},
           flag::reads,
           false,
           std::make_shared<KeyWatch>(tools.forwarder.changes().key_watches(), key, on_change)});
      if (deadline == long_ago) to_try_.push_back(i);
    }
    rounds_ = deadline == long_ago ? 1 : 0;
  }
  PopInTurn(const PopInTurn&) = delete;
  PopInTurn& operator=(const PopInTurn&) = delete;
  ~PopInTurn() override { finish(""); }

  bool advance() override {
    if (is_looking_) return false;
    // As in Redis, a client that has left gets what is there at once, and no answer otherwise.
    const bool has_left = client_.left() != never;
    while (popped_ || (!to_try_.empty() && (rounds_ == 1 || !has_left))) {
      if (!pop()) return false;
      const auto popped = std::exchange(popped_, nullptr);
      if (!resp::is_null(popped->bytes->view())) return finish(popped->bytes->view());
    }
    if (!error_.empty()) return finish(resp::error(error_));
    if (rounds_ > 0 && client_.now() >= deadline_)
      return finish(client_.session().protocol() == resp::Protocol::resp2 ? "*-1\r\n" : "_\r\n");
    if (rounds_ > 0 && has_left) return finish("");
    if (client_.now() < next_look_) {
      client_.wake_at(std::min(next_look_, deadline_));
    } else {
      is_looking_ = true;
      jobs_.start(client_.session().identity(), client_.session().database(),
                  [this](Job& job) { return look(job); });
    }
    return false;
  }

  bool is_blocked() const override { return deadline_ != long_ago; }
  void unblock(bool with_error) override {
    if (with_error) error_ = "UNBLOCKED client unblocked via CLIENT UNBLOCK";
    deadline_ = long_ago;
    client_.wake();
  }

 private:
  // Pops from the next key to try. False until its reply has come.
  bool pop() {
    if (!popped_) {
      const auto kept = std::make_shared<KeptReply>();
      const std::string& request = pops_[to_try_.front()];
      const auto args = resp::split_request(request);
      const Step step = client_.run_into({kept, 0, false},
                                         [&] { return next_(command::classify(args, request)); });
      client_.end_try(step);
      if (step != Step::done) return false;
      popped_ = kept;
      to_try_.pop_front();
    }
    return popped_->bytes.has_value();
  }

  // Finds the keys that are worth a try, and has Redis announce their next change.
  net::Async<> look(Job& job) {
    // Nothing announces a key that is made on a slot's new owner, or where tracking is off.
    const bool is_announced = !job.topology().has_moves_since(read_clock() - 2s) &&
                              std::ranges::all_of(looks_, [&](const Job::Command& look) {
                                return job.lane_for(look.key).caches();
                              });
    next_look_ = read_clock() + (is_announced ? 1s : 50ms);
    try {
      const Job::Replies types = co_await job.try_all(looks_);
      for (std::size_t i = 0; i < types.size(); ++i) note_type(i, types[i]);
    } catch (const JobError& error) {
      error_ = error.what();
    }
    // Only Redis can find fault with the options, or with the user's rights.
    if (++rounds_ == 1 && to_try_.empty() && needs_check_) to_try_.push_back(0);
    is_looking_ = false;
    client_.wake();
  }

  // A key of another type is an error only at first. A user who may not ask for types polls.
  void note_type(std::size_t key, std::string_view reply) {
    const std::string_view type = resp::text_of(reply);
    if (resp::is_error(reply) && !resp::is_lack_of_rights(type)) throw JobError(std::string(type));
    if (resp::is_error(reply)) next_look_ = long_ago;
    if (resp::is_error(reply) || type == type_ || (rounds_ == 0 && type != "none"))
      to_try_.push_back(key);
  }

  bool finish(std::string_view reply) {
    if (!std::exchange(is_finished_, true)) client_.fill(place_, reply);
    return true;
  }

  Client& client_;
  Place place_;
  Next next_;
  Time deadline_;
  std::string_view type_;
  bool needs_check_;
  std::vector<std::string> pops_;  // by key
  Job::Commands looks_;            // likewise

  int rounds_ = 0;  // looks so far
  bool is_looking_ = false;
  Time next_look_ = long_ago;
  std::deque<std::size_t> to_try_;
  std::shared_ptr<KeptReply> popped_;  // from when a pop is sent
  std::string error_;
  bool is_finished_ = false;
  Jobs jobs_;
};

}  // namespace

Interests SplitPops::interest_in(const config::Rule& /*rule*/) const {
  return splits_all(router_) ? interest::writes : 0;
}

Step SplitPops::run(Client& client, const Call& call, Next next) {
  if (!pops_first(call) || common_slot(call.keys)) return next(call);
  if (const auto step = router_.await_redis(client)) return *step;
  if (!router_.topology().is_cluster() || client.session().transaction() != nullptr ||
      is_resp2_subscriber(client))
    return next(call);
  if (!client.is_idle()) return Step::wait;

  Time deadline = long_ago;
  if (call.has(flag::blocks)) {
    const std::string text(has_count(call) ? call.args[1] : call.args.back());
    char* end = nullptr;
    const double seconds = std::strtod(text.c_str(), &end);
    if (text.empty() || std::isspace(static_cast<unsigned char>(text[0])) != 0 ||
        end != text.c_str() + text.size() || std::isnan(seconds))
      return router_.refuse(client, call, "ERR timeout is not a float or out of range");
    if (seconds < 0) return router_.refuse(client, call, "ERR timeout is negative");
    if (seconds > 9e15) return router_.refuse(client, call, "ERR timeout is out of range");
    constexpr double for_ever = 1e9;
    deadline =
        seconds == 0 || seconds > for_ever
            ? never
            : client.now() + std::chrono::ceil<Duration>(std::chrono::duration<double>(seconds));
  }
  client.add_work(std::make_unique<PopInTurn>(tools_, client, call, next, deadline));
  return Step::done;
}

}  // namespace nearside::core
