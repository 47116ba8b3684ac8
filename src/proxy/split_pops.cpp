#include "nearside/proxy/split_pops.hpp"

#include <charconv>
#include <cmath>

#include "nearside/client/clients.hpp"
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

// The command that pops from this key alone, and does not block.
Job::Command pop_from(std::string_view key, const Call& call) {
  const std::string_view name = call.spec->name.substr(call.has(flag::blocks) ? 1 : 0);
  std::vector<std::string_view> args{name, key};
  if (has_count(call)) {
    const resp::Args options =
        call.args.subspan((call.has(flag::blocks) ? 3 : 2) + call.keys.size());
    args = {name, "1", key};
    args.insert(args.end(), options.begin(), options.end());
  }
  return {resp::command(args), std::string(key), {}, flag::writes | flag::hands_off};
}

class PopInTurn final : public Work {
 public:
  PopInTurn(const JobTools& tools, Client& client, const Call& call, Time deadline)
      : client_(client),
        reply_(client, Order::bars_stages),
        deadline_(deadline),
        names_key_(has_count(call)),
        jobs_(tools) {
    for (std::size_t i = 0; i < call.keys.size(); ++i)
      pops_.push_back(pop_from(call.keys[i], call));
    jobs_.start(client.session().identity(), client.session().database(), [this, &tools](Job& job) {
      return run(job, tools.forwarder.changes().key_watches());
    });
  }

  bool advance() override {
    if (client_.left() != never) client_.clients().loop().wake(waiting_);
    return reply_.is_sent();
  }

 private:
  net::Async<> run(Job& job, KeyWatches& watches) {
    try {
      const std::string popped = co_await pop_or_wait(job, watches);
      popped.empty() ? reply_.send("") : reply_.send(popped, resp::Shape::null_array);
    } catch (const JobError& error) {
      reply_.send(resp::error(error.what()));
    }
  }

  // Empty if the client has left. Redis does not answer one that is blocked then.
  net::Async<std::string> pop_or_wait(Job& job, KeyWatches& watches) {
    Job::Commands looks;
    for (const Job::Command& pop : pops_) {
      const auto watch = std::make_shared<KeyWatch>(watches, pop.key, [this, &job] {
        has_changed_ = true;
        job.loop().wake(waiting_);
      });
      looks.push_back({resp::command({"EXISTS", pop.key}), pop.key, {}, flag::reads, false, watch});
    }
    for (bool is_first = true;; is_first = false) {
      has_changed_ = false;
      const Job::Replies found = co_await job.run_all(looks);
      for (std::size_t i = 0; i < pops_.size(); ++i) {
        // Only Redis can find fault with the options.
        if (found[i] == ":0\r\n" && !(is_first && i == 0 && names_key_)) continue;
        if (deadline_ != long_ago && client_.left() != never) co_return "";
        const std::string reply = co_await job.run(pops_[i]);
        if (!resp::is_null(reply) && reply != "*0\r\n") co_return with_key(pops_[i].key, reply);
      }
      if (read_clock() >= deadline_) co_return "_\r\n";
      if (!has_changed_ && client_.left() == never) {
        waiting_.add(job.sleeper().task());
        co_await job.sleeper().sleep(std::min(deadline_, read_clock() + longest_sleep(job)));
      }
      if (client_.left() != never) co_return "";
    }
  }

  // Nothing announces a key that is made on a slot's new owner, or where tracking is off.
  Duration longest_sleep(const Job& job) const {
    const bool is_announced = !job.topology().has_moves_since(read_clock() - 2s) &&
                              std::ranges::all_of(pops_, [&](const Job::Command& pop) {
                                return job.lane_for(pop.key).caches();
                              });
    return is_announced ? 1s : 50ms;
  }

  std::string with_key(std::string_view key, std::string_view reply) const {
    if (names_key_) return std::string(reply);
    const auto parts = reply[0] == '*' ? resp::elements_of(reply) : std::vector{reply};
    Buffer out;
    resp::write_array(out, 1 + parts.size());
    resp::write_bulk(out, key);
    for (const std::string_view part : parts) out.append(part);
    return std::string(out.view());
  }

  Client& client_;
  Reply reply_;
  Time deadline_;   // long_ago if it does not block
  bool names_key_;  // the reply to a pop from one key does
  Job::Commands pops_;
  bool has_changed_ = false;
  net::WaitList waiting_;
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
    const std::string_view text = has_count(call) ? call.args[1] : call.args.back();
    double seconds = 0;
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), seconds);
    if (error != std::errc() || end != text.data() + text.size() || !std::isfinite(seconds))
      return router_.refuse(client, call, "ERR timeout is not a float or out of range");
    if (seconds < 0) return router_.refuse(client, call, "ERR timeout is negative");
    constexpr double for_ever = 1e9;
    deadline =
        seconds == 0 || seconds > for_ever
            ? never
            : client.now() + std::chrono::ceil<Duration>(std::chrono::duration<double>(seconds));
  }
  client.add_work(std::make_unique<PopInTurn>(tools_, client, call, deadline));
  return Step::done;
}

}  // namespace nearside::core
