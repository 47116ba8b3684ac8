// Notes what clients' commands are, how long they take and how large they are, for an operator.
#pragma once

#include "nearside/client/client.hpp"
#include "nearside/insight/big_keys.hpp"
#include "nearside/insight/command_times.hpp"
#include "nearside/insight/slow_log.hpp"
#include "nearside/insight/traffic.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::core {

class Recorder {
 public:
  Recorder(const config::Settings& settings, const upstream::Topology& topology)
      : settings_(settings), topology_(topology) {}

  insight::CommandTimes& times() { return times_; }
  insight::Traffic& traffic() { return traffic_; }
  insight::BigKeys& big_keys() { return big_keys_; }
  insight::SlowLog& slow_log() { return slow_log_; }

  // `run` tries the client's current command.
  template <typename Run>
  Step record(const Client& client, const command::Call& call, Run run) {
    running_ = {&call, times_.id_of(call)};
    const Step step = run();
    if (step == Step::done) on_done(client);
    running_.call = nullptr;
    return step;
  }

  // These are about the command that is running.
  void note_miss() { running_.has_missed = true; }
  // It has taken a whole transaction from the input, and is timed as its EXEC.
  void run_as(const command::Spec& exec);
  Asked take_place(const Client& client);
  std::string_view key() const;

  // A command that ran as part of another.
  struct Part {
    explicit Part(const command::Call& call)
        : spec(call.spec), size(call.keys.size() == 1 ? call.bytes.size() : 0) {
      if (call.has(command::flag::writes) && !call.keys.empty()) written = call.keys[0];
    }

    const command::Spec* spec;
    std::size_t size;
    std::optional<std::string> written;  // a copy, since the part outlives its call
  };
  void count_within(const Client& client, const Part& part);
  void count_plain_hit(std::uint16_t command) {
    times_.count(command);
    times_.note_local(command);
  }
  void on_reply(const Client& client, const Asked& asked, std::string_view key,
                std::string_view reply);

  // A request or a reply of at least `sure_size` is always looked at, and others now and then.
  void note(const Client& client, std::string_view key, insight::Event event,
            insight::BigKeys::Sizes sizes = {}) {
    const bool is_sampled = traffic_.takes_sample();
    if (is_sampled || sizes.larger() >= sure_size) [[unlikely]]
      look_at(client, key, is_sampled ? std::optional(event) : std::nullopt, sizes);
  }
  void note_size(const Client& client, std::string_view key, insight::BigKeys::Sizes sizes);

 private:
  static constexpr std::size_t sure_size = 16 << 10;

  struct Running {
    const command::Call* call = nullptr;
    insight::CommandTimes::Id command = 0;
    bool has_missed = false;
    bool has_place = false;
  };

  [[gnu::noinline]] void look_at(const Client& client, std::string_view key,
                                 std::optional<insight::Event> event,
                                 insight::BigKeys::Sizes sizes);
  void on_done(const Client& client);
  void note_writes(const Client& client, const command::Call& call);
  void log_slow(const Client& client, const Asked& asked, std::string_view key);

  const config::Settings& settings_;
  const upstream::Topology& topology_;
  Running running_;
  insight::CommandTimes times_;
  insight::Traffic traffic_;
  insight::BigKeys big_keys_;
  insight::SlowLog slow_log_;
};

}  // namespace nearside::core
