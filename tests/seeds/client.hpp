// One simulated client. Its habit says what it sends; this sends it, and records what comes back.
#pragma once

#include "seeds/run.hpp"

namespace nearside::seeds {

struct Answer {
  Event event;
  std::string reply;

  bool is_done() const { return event.outcome == Outcome::done; }
};

// How a pipeline is sent and read, and what its client must put up with.
struct Manner {
  Duration halt{};              // in the middle of sending it
  Duration delay{};             // before reading
  std::size_t step = SIZE_MAX;  // bytes read at a time
  Duration blocks_for{};
  std::string_view expected_error = {};  // it counts as a reply
  bool leaves = false;                   // without reading
  bool needs_loan = false;               // it is too long to write before its replies are read
};

class Client {
 public:
  Client(Run& its_run, const Plan::ClientPlan& plan, std::size_t helper = 0);

  // Another connection of the same application. With `elsewhere`, it may use another sidecar.
  Client helper(bool elsewhere = false);

  // Pauses, and connects if need be. False when the run is over.
  bool goes_on(Duration longest_pause = std::chrono::milliseconds(100));
  bool connect();  // unless it is connected
  void close() { peer_.close(); }
  bool is_connected() const { return peer_.is_open(); }
  int via() const { return via_; }
  std::size_t number() const { return plan_.number; }

  std::vector<Answer> exchange(const std::vector<Strings>& commands, const Manner& manner = {});
  Answer call(const Strings& command, const Manner& manner = {}) {
    return std::move(exchange({command}, manner)[0]);
  }
  // Sends reads and writes of logs and of values, and records them.
  std::vector<Answer> perform(const std::vector<Strings>& commands, const Manner& manner = {});
  void record(const Strings& command, const Answer& answer);
  void listen(Time until);  // for pushes
  void count(std::string_view deed) { ++run.result.tally["deed: " + std::string(deed)]; }

  std::string some_log(std::optional<std::size_t> tag = {});
  Strings read_of(const std::string& log);
  Strings append_to(const std::string& log);
  std::string value_of_size(std::size_t size);  // a new ID, again and again

  Run& run;
  History& history;
  sim::Random random;
  bool speaks_resp3;
  std::function<void()> on_connect;  // it may close the connection
  std::function<void(const std::string& frame)> on_push;

 private:
  std::string next_frame(Time deadline, const Manner& manner);
  void judge(const Strings& command, Answer& answer, const Manner& manner);
  void record_read(const Event& event, std::string_view reply);

  Plan::ClientPlan plan_;
  std::string host_;
  std::size_t helpers_ = 0;
  Peer peer_;
  Time last_read_ = sim::now();
  int via_ = directly;
};

Outcome outcome_of(std::string_view reply);
std::string log_in(std::string_view reply);  // to GET or LRANGE
std::string abridged(std::string_view bytes, std::size_t most = 90);

}  // namespace nearside::seeds
