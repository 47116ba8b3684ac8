#include "faults/caller.hpp"

#include <fmt/format.h>

#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::test {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t tagged_keys = 4;  // all under one tag and one prefix
constexpr const char* append_script = "return redis.call('APPEND', KEYS[1], ARGV[1])";

std::atomic<std::uint32_t> ids_given = 0;

std::string new_id() {
  return fmt::format("{:08x}", ++ids_given);
}

Outcome outcome_of(std::string_view reply) {
  if (reply != closed && !resp::is_error(reply)) return Outcome::done;
  const bool was_not_sent =
      reply.ends_with("the command was not sent\r\n") || upstream::parse_redirect(reply);
  return was_not_sent ? Outcome::did_not_run : Outcome::unknown;
}

// No other error may come through a sidecar.
bool is_due_to_fault(std::string_view error) {
  return std::ranges::any_of(std::array{"-ERR nearside", "-CLUSTERDOWN", "-LOADING", "-EXECABORT",
                                        "-READONLY", "-MASTERDOWN"},
                             [&](const char* start) { return error.starts_with(start); });
}

Event about(Event event, std::string key, std::string value = {}) {
  event.key = std::move(key);
  event.value = std::move(value);
  return event;
}

}  // namespace

std::string Round::key(std::string_view family, std::size_t index) const {
  return fmt::format("{}:{}:{}", family, number, index);
}

History Caller::run(const std::stop_token& stop) {
  try {
    while (!stop.stop_requested()) {
      if (!conn_) connect();
      if (conn_) act();
    }
  } catch (const std::exception& error) {
    history_.broken.push_back(fmt::format("Transparent: via {}, {}", via_, error.what()));
  }
  return std::move(history_);
}

void Caller::connect() {
  const Site::Door door = sidecar_
                              ? site_.door(*sidecar_)
                              : Site::Door{directly, redirected_.value_or(site_.some_primary())};
  redirected_.reset();
  guest_.reset();
  listener_.reset();
  via_ = door.via;
  if (net::Descriptor socket = dial(door.address)) {
    conn_.emplace(std::move(socket));
    if (!sidecar_) call({"CLIENT", "SETNAME", "direct"});
    if (sidecar_ && below(2) == 0) call({"HELLO", "3"});
  }
  if (!conn_) std::this_thread::sleep_for(5ms);
}

void Caller::act() {
  if (!sidecar_) return write_directly();
  const std::size_t choice = below(100);
  if (choice < 15) return increment();
  if (choice < 18) return write_pair();
  if (choice < 20) return invalidate();
  if (choice < 21) return trespass();
  if (choice < 23) return signal();
  if (choice >= 96 && site_.has_all_features()) return use_features();
  if (choice < 29 && sidecar_ != 0) return fetch();  // so that one sidecar never has a lease
  mix();
}

// Rare keys are mostly absent, for the bloom filter. Warm ones overflow to the disk tier.
std::string Caller::some_log() {
  const std::size_t choice = below(100);
  if (choice < 60) return round_.key("hot", below(hot_keys));
  if (choice < 80) return round_.key("warm", below(400));
  return choice < 99 ? round_.key("rare", below(2000)) : round_.key("strict", below(2));
}

void Caller::mix() {
  std::vector<Strings> commands(1 + below(40));
  for (Strings& command : commands) {
    const std::size_t choice = below(1000);
    const std::string tagged = round_.key("tagged", below(tagged_keys));
    const std::string pair = '{' + round_.key("pair", 0) + '}';
    if (choice < 20) {
      command = {"APPEND", some_log(), new_id()};
    } else if (choice < 22) {
      command = {"EVAL", append_script, "1", some_log(), new_id()};
    } else if (choice < 24) {
      command = {"SET", round_.key("brief", below(8)), new_id(), "PX",
                 std::to_string(5 + below(30))};
    } else if (choice < 26) {
      command = {"CACHE.SET", tagged, new_id(), "TAG", round_.key("tag", 0)};
    } else if (choice < 28) {
      command = {"ECHO", new_id()};
    } else if (choice < 32) {
      const std::string jobs = round_.key("jobs", 0);
      command = choice < 30 ? Strings{"RPUSH", jobs, "job"} : Strings{"LPOP", jobs};
    } else if (choice < 45) {
      command = {"MGET", pair + 'a', pair + 'b'};
    } else if (choice < 60) {
      command = {"MGET", some_log(), some_log(), some_log()};
    } else if (choice < 200) {
      command = {"GET", choice < 120 ? tagged : round_.key("brief", below(8))};
    } else {
      command = {"GET", choice < 260 ? round_.key("counter", round_.counter) : some_log()};
    }
  }
  std::vector<Answer> answers = exchange(commands);
  for (std::size_t i = 0; i < commands.size(); ++i) record(commands[i], std::move(answers[i]));
}

void Caller::record(const Strings& command, Answer answer) {
  auto& [event, reply] = answer;
  const std::string& name = command[0];
  const bool is_done = event.outcome == Outcome::done;
  event.key = command[name == "EVAL" ? 3 : 1];
  if (name == "APPEND" || name == "EVAL") {
    if (is_done && name == "EVAL") history_.hand_offs.push_back(event);
    if (is_done && !resp::integer_of(reply)) history_.broken.push_back("Transparent: " + reply);
    history_.appends.push_back(about(event, event.key, command.back()));
  } else if (name == "SET" || name == "CACHE.SET") {
    Put& put = history_.puts.emplace_back(Put{about(event, event.key, command[2])});
    if (is_done && name == "SET") put.expires = event.ended + 1ms * (std::stoi(command[4]) + 2);
    if (is_done) put.as_of = event.ended;
    history_.invalidations.push_back(event);  // of the values before it
  } else if (is_done && !event.key.starts_with("counter:")) {
    record_read_of(command, answer);
  }
}

void Caller::record_read_of(const Strings& command, const Answer& answer) {
  const auto& [event, reply] = answer;
  const std::string& name = command[0];
  if (name == "RPUSH" || name == "LPOP") {
    if (reply.starts_with('$') && !resp::is_null(reply)) history_.hand_offs.push_back(event);
  } else if (name == "ECHO") {
    if (reply != bulk(command[1])) history_.broken.push_back("Transparent: ECHO gave " + reply);
  } else if (name == "GET") {
    const bool is_log = !event.key.starts_with("brief:") && !event.key.starts_with("tagged:");
    record_read(is_log ? history_.log_reads : history_.value_reads, event, reply);
  } else {
    const auto values = resp::elements_of(reply);
    for (std::size_t i = 1; i < command.size(); ++i)
      record_read(history_.log_reads, about(event, command[i]), values.at(i - 1));
    if (command.size() == 3 && values[0].size() != values[1].size())
      history_.broken.push_back("Transparent: an MGET saw half of a transaction on " + event.key);
  }
}

void Caller::record_read(std::vector<Event>& reads, Event event, std::string_view reply) {
  event.value = resp::text_of(reply);
  reads.push_back(std::move(event));
}

void Caller::write_directly() {
  const Strings command{"APPEND", some_log(), new_id()};
  const Answer answer = exchange({command, {"GET", command[1]}})[0];
  record(command, answer);
  const auto redirect = upstream::parse_redirect(answer.reply);
  if (redirect && below(4) == 0) redirected_ = redirect->address;
  if (redirected_ || (!redirect && answer.event.outcome != Outcome::done)) conn_.reset();
  std::this_thread::sleep_for(2ms);  // keys that change too often are not cached
}

void Caller::write_pair() {
  const std::string pair = '{' + round_.key("pair", 0) + '}';
  const std::vector<Strings> commands{
      {"MULTI"}, {"APPEND", pair + 'a', new_id()}, {"APPEND", pair + 'b', new_id()}, {"EXEC"}};
  const Event exec = exchange(commands).back().event;
  if (exec.outcome == Outcome::done) history_.hand_offs.push_back(exec);
  for (const std::size_t i : {1U, 2U})
    history_.appends.push_back(about(exec, commands[i][1], commands[i][2]));
}

// The lock has no TTL. If a command may still be on its way, all move on to a new counter and lock.
void Caller::increment() {
  std::size_t number = round_.counter;
  const std::string lock = round_.key("lock", number);
  const std::string counter = round_.key("counter", number);
  const auto abandon = [&] { round_.counter.compare_exchange_strong(number, number + 1); };
  const Answer taken = call({"SET", lock, "1", "NX"});
  if (taken.event.outcome == Outcome::unknown) abandon();
  if (taken.reply != ok) return;
  history_.hand_offs.push_back(taken.event);

  const Answer read = call({"GET", counter});
  if (read.event.outcome == Outcome::done) {
    const std::string next =
        std::to_string(1 + std::stoul('0' + std::string(resp::text_of(read.reply))));
    history_.increments.push_back(about(call({"SET", counter, next}).event, counter, next));
    if (history_.increments.back().outcome == Outcome::unknown) return abandon();
  }
  if (call({"DEL", lock}).event.outcome != Outcome::done) abandon();
}

void Caller::fetch() {
  const std::string key = round_.key("tagged", below(tagged_keys));
  const Answer fetched =
      call({"CACHE.FETCH", key, "WAIT", "10", "LEASE", "500", "TAG", round_.key("tag", 0)});
  if (fetched.event.outcome != Outcome::done) return;
  const auto parts = resp::elements_of(fetched.reply);
  record_read(history_.value_reads, about(fetched.event, key), parts.at(1));
  if (resp::is_null(parts.at(2))) return;

  mix();  // while the value is computed, it may be invalidated
  const std::string id = new_id();
  Answer set = call({"CACHE.SET", key, id, "LEASE", std::string(resp::text_of(parts[2]))});
  if (resp::is_null(set.reply)) set.event.outcome = Outcome::did_not_run;
  history_.puts.push_back({about(set.event, key, id), never, fetched.event.ended});
}

void Caller::invalidate() {
  const std::size_t choice = below(16);
  Strings keys;
  for (std::size_t i = 0; i < tagged_keys; ++i) keys.push_back(round_.key("tagged", i));
  Strings command{"CACHE.INVALIDATE", "TAG", round_.key("tag", 0)};
  if (choice == 0) command = {command[0], "PREFIX", "tagged:"};
  if (choice > 8) {
    keys = {keys[below(tagged_keys)]};
    command = {command[0], "KEY", keys[0]};
  }
  const Event event = call(command).event;
  for (const std::string& key : keys) history_.invalidations.push_back(about(event, key));
}

// A write and then a message, both through another sidecar. Who gets the message must see the
// write.
void Caller::signal() {
  if (!listener_) {
    net::Descriptor own = dial(site_.door(*sidecar_).address);
    net::Descriptor other = dial(site_.door((*sidecar_ + 1) % Site::sidecars).address);
    if (!own || !other || site_.door(*sidecar_).via != via_) return;
    messenger_.emplace(std::move(other));
    channel_ = new_id();
    if (!listener_.emplace(std::move(own)).call({"SUBSCRIBE", channel_}).starts_with("*3"))
      return listener_.reset();
  }
  const std::string key = round_.key("hot", below(hot_keys));
  const std::string id = new_id();
  // No promise but Hand-offs links it to this caller, whichever process it went through.
  Event write{directly, read_clock(), {}, ++ids_given, 0, Outcome::done, key, id};
  write.outcome = outcome_of(messenger_->call({"APPEND", key, id}));
  write.ended = read_clock();
  history_.appends.push_back(write);

  Event message{via_, read_clock(), {}, ++ids_given};
  if (!resp::integer_of(messenger_->call({"PUBLISH", channel_, id}))) return listener_.reset();
  while (!listener_->has_input() && read_clock() < message.began + staleness)
    std::this_thread::sleep_for(50us);
  if (!listener_->has_input() || !listener_->read().ends_with(bulk(id))) return listener_.reset();
  message.ended = read_clock();
  history_.hand_offs.push_back(message);
  ++round_.messages;
  const Strings read{"GET", key};
  record(read, call(read));
}

void Caller::note_error(const Event& event, std::string_view reply) {
  if (outcome_of(reply) != Outcome::done && !upstream::parse_redirect(reply))
    history_.errors.push_back(about(event, "", std::string(reply)));
}

// The guest may read only hot keys, while others have all the rest cached.
void Caller::trespass() {
  if (!guest_) {
    net::Descriptor socket = dial(site_.door(*sidecar_).address);
    if (!socket || guest_.emplace(std::move(socket))("AUTH guest pw") != ok) return guest_.reset();
  }
  const std::string key = some_log();
  const Time began = read_clock();
  const std::string reply = guest_->call({"GET", key});
  if (!reply.starts_with("-NOPERM")) note_error({via_, began, read_clock()}, reply);
  if (reply == closed) return guest_.reset();
  if (reply.starts_with("-NOPERM")) ++round_.guests_refused;
  if (!resp::is_error(reply)) ++round_.guests_served;
  if (!key.starts_with("hot:") && !resp::is_error(reply))
    history_.broken.push_back("Access: the guest read " + key);
}

std::vector<Caller::Answer> Caller::exchange(const std::vector<Strings>& commands) {
  std::string bytes;
  for (const Strings& command : commands)
    bytes += resp::command(std::vector<std::string_view>(command.begin(), command.end()));
  const std::uint64_t pipeline = ++ids_given;
  const Time began = read_clock();
  if (conn_) conn_->write(bytes);
  std::vector<Answer> answers;
  for (std::size_t place = 0; place < commands.size(); ++place) {
    std::string reply = conn_ ? conn_->read() : closed;
    if (reply == closed) conn_.reset();
    if (sidecar_ && resp::is_error(reply) && !is_due_to_fault(reply))
      history_.broken.push_back(fmt::format("Transparent: {} gave {}", commands[place][0], reply));
    const Event event{via_, began, read_clock(), pipeline, place, outcome_of(reply)};
    if (event.outcome == Outcome::done) ++round_.operations;
    note_error(event, reply);
    answers.push_back({event, std::move(reply)});
  }
  return answers;
}

}  // namespace nearside::test
