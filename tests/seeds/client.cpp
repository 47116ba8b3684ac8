#include "seeds/client.hpp"

#include <absl/strings/str_replace.h>
#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::seeds {
namespace {

using namespace std::chrono_literals;

constexpr Duration patience = 2min;

bool starts_with_any(std::string_view text, std::initializer_list<std::string_view> starts) {
  return std::ranges::any_of(starts, [&](auto start) { return text.starts_with(start); });
}

bool is_refusal_by_server(std::string_view reply) {
  return starts_with_any(
      reply, {"-CLUSTERDOWN", "-LOADING", "-BUSY", "-EXECABORT", "-READONLY", "-MASTERDOWN",
              "-TRYAGAIN", "-UNBLOCKED", "-ERR WAIT cannot be used with replica"});
}

bool is_log(std::string_view key) {
  return starts_with_any(key, {"hot:", "warm:", "rare:", "strict:", "pair:", "list:"});
}

std::string key_in(const Strings& command) {
  const std::size_t place = command[0].starts_with("EVAL") ? 3 : 1;
  return place < command.size() ? command[place] : "";
}

}  // namespace

Outcome outcome_of(std::string_view reply) {
  if (!reply.starts_with('(') && !resp::is_error(reply)) return Outcome::done;
  if (has_text(reply, "parts succeeded")) return Outcome::unknown;
  const bool was_refused = reply.ends_with("the command was not sent\r\n") ||
                           is_refusal_by_server(reply) || upstream::parse_redirect(reply);
  return was_refused ? Outcome::did_not_run : Outcome::unknown;
}

std::string log_in(std::string_view reply) {
  if (!reply.starts_with('*')) return std::string(resp::text_of(reply));
  return fmt::format("{}", fmt::join(resp::scalars_of(reply), ""));
}

std::string abridged(std::string_view bytes, std::size_t most) {
  const std::string text = bytes.size() <= most ? std::string(bytes)
                                                : fmt::format("{}...{}", bytes.substr(0, most - 30),
                                                              bytes.substr(bytes.size() - 30));
  return printable(absl::StrReplaceAll(text, {{"\r\n", " "}}));
}

Client::Client(Run& its_run, const Plan::ClientPlan& plan, std::size_t helper)
    : run(its_run),
      history(run.history),
      random(run.world.random().for_part("client", 1000 * plan.number + helper)),
      speaks_resp3(random.one_in(2)),
      plan_(plan),
      host_(helper == 0 ? fmt::format("client {}", plan.number)
                        : fmt::format("client {}.{}", plan.number, helper)) {}

Client Client::helper(bool elsewhere) {
  Plan::ClientPlan its = plan_;
  if (elsewhere) its.sidecar = (its.sidecar + random.between(1, 2)) % run.plan.sidecars;
  return {run, its, ++helpers_};
}

bool Client::goes_on(Duration longest_pause) {
  do {
    sim::sleep_for(random.spread(20us, longest_pause));
  } while (run.goes_on() && !connect());
  return run.goes_on();
}

bool Client::connect() {
  if (is_connected()) return true;
  const Pod& pod = run.pods[plan_.sidecar];
  const Time began = sim::now();
  peer_ = Peer(host_, pod.address());
  via_ = pod.via();
  if (!is_connected())
    history.report("No worse: a connection is refused", {via_, began, sim::now()}, Trouble::errors);
  if (is_connected() && speaks_resp3 && !call({"HELLO", "3"}).is_done()) close();
  if (is_connected() && on_connect) on_connect();
  if (!is_connected()) sim::sleep_for(20ms);
  return is_connected();
}

std::string Client::next_frame(Time deadline, const Manner& manner) {
  std::string frame = peer_.read(deadline, manner.step, 1ms);
  last_read_ = sim::now();
  const std::array<std::uint64_t, 4> seen{
      run.result.digest, sim::has_memory_figures(frame) ? 0 : checksum(frame), plan_.number,
      static_cast<std::uint64_t>(sim::now().time_since_epoch().count())};
  run.result.digest = checksum({reinterpret_cast<const char*>(&seen), sizeof(seen)});
  return frame;
}

void Client::listen(Time until) {
  // What it finds now may have come at any time since it last read.
  for (const Time began = last_read_; is_connected();) {
    const std::string frame = next_frame(until, {});
    if (frame == timed_out) return;
    run.remark(fmt::format("{} via {} hears {}", host_, via_, abridged(frame)));
    if (frame.starts_with('(') || resp::is_error(frame)) {
      history.report("No worse: a listener got " + abridged(frame), {via_, began, sim::now()},
                     Trouble::errors);
    } else {
      on_push(frame);
    }
  }
}

std::vector<Answer> Client::exchange(const std::vector<Strings>& commands, const Manner& manner) {
  std::string bytes;
  for (const Strings& command : commands) bytes += encode(command);
  const std::uint64_t pipeline = ++history.numbers_given;
  const Time began = sim::now();
  const bool was_connected = is_connected();
  const std::size_t first_part = manner.halt > 0s ? random.below(bytes.size()) : bytes.size();
  peer_.write(std::string_view(bytes).substr(0, first_part), began + patience);
  if (manner.halt > 0s) sim::sleep_for(manner.halt);
  peer_.write(std::string_view(bytes).substr(first_part), began + patience);
  if (manner.delay > 0s) sim::sleep_for(manner.delay);
  if (manner.leaves) close();

  std::vector<Answer> answers;
  for (const Strings& command : commands) {
    const bool is_open = is_connected();
    std::string reply = next_frame(began + patience, manner);
    for (; on_push && reply.starts_with('>'); reply = next_frame(began + patience, manner))
      on_push(reply);
    if (reply == timed_out) close();
    const Outcome outcome = was_connected ? outcome_of(reply) : Outcome::did_not_run;
    Answer& answer = answers.emplace_back(
        Answer{{via_, began, sim::now(), pipeline, answers.size(), outcome, key_in(command)},
               std::move(reply)});
    if (is_open) judge(command, answer, manner);
    if (run.takes_remarks()) {
      const std::string words = fmt::format("{}", fmt::join(command, " "));
      run.remark(
          fmt::format("{} via {}, after {} us: {} -> {}", host_, via_, (sim::now() - began) / 1us,
                      abridged(words), abridged(answer.reply, 160)),
          abridged(words, 400));
    }
  }
  return answers;
}

void Client::judge(const Strings& command, Answer& answer, const Manner& manner) {
  const std::string& reply = answer.reply;
  const auto report = [&](std::string_view promise, std::string_view what, Trouble excuse) {
    history.report(fmt::format("{}: {} {}", promise, command[0], what), answer.event, excuse);
  };
  if (!manner.expected_error.empty() && reply.starts_with(manner.expected_error))
    answer.event.outcome = Outcome::done;
  // Crowds and stragglers read as soon as they can, so they may only be made to wait.
  const bool may_lose_its_memory = run.plan.has(Feature::tight_memory) && !plan_.habit->needs;
  if (answer.is_done()) {
    ++run.result.operations;
    const Duration took =
        answer.event.ended - answer.event.began - manner.blocks_for - manner.halt - manner.delay;
    if (took > (plan_.habit->is_greedy ? 4s : 1s) && manner.step == SIZE_MAX)
      report("No worse", fmt::format("took {} ms", took / 1ms), Trouble::slowness);
  } else if (reply == timed_out) {
    report("Liveness", "is never answered", Trouble::none);
  } else if (plan_.habit->is_greedy &&
             ((reply == closed && may_lose_its_memory) ||
              (has_text(reply, "closed") && run.plan.has(Feature::output_limit)))) {
    count("greedy client closed");
  } else if (reply == closed && manner.needs_loan) {
    // While writes that Redis holds up fill the memory, it looks like a client that never reads.
    report("No worse", "got " + reply, Trouble::slowness);
  } else if (reply == closed ||
             starts_with_any(reply, {"-ERR nearside", "-NOPERM nearside", "-WRONGPASS"}) ||
             is_refusal_by_server(reply)) {
    const bool has_several_keys = command[0] == "MGET" || command[0] == "EXEC" ||
                                  command[0].starts_with("CACHE.") ||
                                  command[0].starts_with("EVAL") || command[0] == "LMPOP";
    // A direct client would get a redirect for it, and send it again.
    const bool was_not_kept = has_text(reply, "too large to keep");
    const bool is_refusal =
        (has_several_keys || was_not_kept) && answer.event.outcome == Outcome::did_not_run;
    report("No worse", "got " + abridged(reply, 160),
           is_refusal ? Trouble::refusals : Trouble::errors);
  } else {
    report("Transparent", "got " + abridged(reply, 160), Trouble::none);
  }
}

std::vector<Answer> Client::perform(const std::vector<Strings>& commands, const Manner& manner) {
  std::vector<Answer> answers = exchange(commands, manner);
  for (std::size_t i = 0; i < commands.size(); ++i) record(commands[i], answers[i]);
  return answers;
}

void Client::record(const Strings& command, const Answer& answer) {
  const auto& [event, reply] = answer;
  const std::string& name = command[0];
  const auto expect = [&](bool is_right) {
    if (answer.is_done() && !is_right)
      history.report(fmt::format("Transparent: {} got {}", name, abridged(answer.reply)),
                     answer.event);
  };
  if (name == "APPEND" || name == "RPUSH") {
    expect(resp::integer_of(reply).has_value());
    history.appends.push_back(event.about(event.key, command[2]));
  } else if (name == "SET" || name == "CACHE.SET") {
    expect(reply == ok);
    Put& put =
        history.puts.emplace_back(Put{event.about(event.key, command[2].substr(0, id_size))});
    if (answer.is_done()) put.as_of = event.ended;
    if (answer.is_done() && command.size() > 4 && command[3] == "PX")
      put.expires = event.ended + 1ms * (std::stoi(command[4]) + 2);
    history.invalidations.push_back(put.event);  // of the values before it
  } else if (name == "ECHO") {
    expect(reply == bulk(command[1]));
  } else if (!answer.is_done()) {
    return;
  } else if (name == "STRLEN" || name == "LLEN") {
    const auto size = static_cast<std::size_t>(resp::integer_of(reply).value_or(1 << 30));
    history.log_reads.push_back({event, name == "LLEN" ? size : size / id_size, {}});
  } else if (name == "MGET") {
    const auto values = resp::elements_of(reply);
    if (values.size() + 1 != command.size()) return expect(false);
    for (std::size_t i = 0; i < values.size(); ++i)
      record_read(event.about(command[i + 1]), values[i]);
    if (event.key.starts_with("pair:") && values[0].size() != values[1].size())
      history.report("Transparent: MGET saw half of a transaction", event);
  } else {
    expect(reply.starts_with(name == "LRANGE" ? '*' : '$') || resp::is_null(reply));
    record_read(event, reply);
  }
}

void Client::record_read(const Event& event, std::string_view reply) {
  const std::string value = log_in(reply);
  const std::size_t last = value.size() - std::min(value.size(), id_size);
  Event read = event.about(event.key, value.substr(last));
  if (is_log(event.key))
    return history.log_reads.push_back({std::move(read), value.size() / id_size, checksum(value)});
  if (!std::string_view(value).starts_with(std::string_view(value).substr(value.size() - last)))
    history.report("Transparent: a value is garbled", event);
  history.value_reads.push_back(std::move(read));
}

// Rare keys are mostly absent, for the bloom filter. At any time, one of them is in fashion, and so
// is likely to be cached as absent just when it is created. Warm keys overflow to the disk tier.
std::string Client::some_log(std::optional<std::size_t> tag) {
  const std::size_t its_tag = tag.value_or(some_tag(random));
  const std::size_t choice = random.below(100);
  if (choice < 40) return key_of("hot", its_tag, random.below(2));
  if (choice < 55)
    return key_of("rare", its_tag, static_cast<std::size_t>(sim::now().time_since_epoch() / 100ms));
  if (choice < 75) return key_of("warm", its_tag, random.below(25));
  return choice < 96 ? key_of("rare", its_tag, random.below(100)) : key_of("strict", its_tag, 0);
}

Strings Client::read_of(const std::string& log) {
  const std::size_t choice = random.below(10);
  if (log.starts_with("list:"))
    return choice < 3 ? Strings{"LRANGE", log, "0", "-1"} : Strings{"LLEN", log};
  if (choice == 0) return {"GETRANGE", log, "0", "-1"};
  return {choice == 1 ? "STRLEN" : "GET", log};
}

Strings Client::append_to(const std::string& log) {
  return {log.starts_with("list:") ? "RPUSH" : "APPEND", log, history.new_id()};
}

std::string Client::value_of_size(std::size_t size) {
  std::string value = history.new_id();
  for (size -= size % id_size; value.size() < size;) value.append(value, 0, size - value.size());
  return value;
}

}  // namespace nearside::seeds
