// The list of habits, and those that use Redis as a store.
#include "seeds/habits.hpp"

#include <fmt/format.h>

#include "nearside/resp/reader.hpp"

namespace nearside::seeds {

using namespace std::chrono_literals;

std::span<const Habit> all_habits() {
  constexpr bool greedy = true;
  static const std::vector<Habit> habits{
      {"pipelines", habit::pipelines},
      {"direct writes", habit::direct_writes},
      {"transactions", habit::transactions},
      {"held open", habit::held_open},
      {"scripts", habit::scripts},
      {"guest", habit::guest},
      {"leaving", habit::leaving},
      {"locks", habit::locks},
      {"jobs", habit::jobs},
      {"messages", habit::messages},
      {"tracking", habit::tracking},
      {"large values", habit::large_values, greedy},
      {"slow reads", habit::slow_reads, greedy},
      {"crowd", habit::crowd, greedy, Feature::tight_memory},
      {"stragglers", habit::stragglers, greedy, Feature::tight_memory},
      {"tags and leases", habit::tags_and_leases},
      {"write-behind", habit::write_behind, !greedy, Feature::write_behind},
      {"rules", habit::rules},
      {"tools", habit::tools},
  };
  return habits;
}

namespace habit {
namespace {

Strings some_command(Client& client) {
  sim::Random& random = client.random;
  const std::size_t tag = some_tag(random);
  const std::size_t choice = random.below(1000);
  if (choice < 40) return client.append_to(client.some_log());
  if (choice < 45) return client.append_to(key_of("list", tag, 0));
  if (choice < 80) return client.read_of(key_of("list", tag, 0));
  if (choice < 88)
    return {"SET", key_of("brief", tag, 0), client.value_of_size(4), "PX",
            std::to_string(random.spread(5, 400))};
  if (choice < 150) return {"GET", key_of("brief", tag, 0)};
  if (choice < 154)
    return {"SET", key_of("packed", tag, 0), client.value_of_size(random.spread(4, 20'000))};
  if (choice < 180) return {"GET", key_of("packed", tag, 0)};
  if (choice < 220) return {"GET", key_of("tagged", tag, 0)};
  if (choice < 225) return {"ECHO", client.history.new_id()};
  if (choice < 245) return {"MGET", key_of("pair", tag, 0), key_of("pair", tag, 1)};
  if (choice < 255) return {"MGET", client.some_log(), client.some_log(), client.some_log()};
  return client.read_of(client.some_log());
}

// The commands between MULTI and EXEC are recorded as if each had been answered with EXEC.
Answer run_transaction(Client& client, std::vector<Strings> commands) {
  commands.insert(commands.begin(), {"MULTI"});
  commands.push_back({"EXEC"});
  Answer exec;
  if (client.random.one_in(3)) {
    for (const Strings& command : commands) exec = client.call(command);
  } else {
    exec = client.exchange(commands).back();
  }
  if (resp::is_null(exec.reply)) exec.event.outcome = Outcome::did_not_run;
  const auto replies =
      exec.is_done() ? resp::elements_of(exec.reply) : std::vector<std::string_view>();
  if (exec.is_done() && replies.size() + 2 != commands.size()) {
    client.history.report("Transparent: EXEC got " + abridged(exec.reply), exec.event);
    exec.event.outcome = Outcome::unknown;
  }
  for (std::size_t i = 1; i + 1 < commands.size(); ++i) {
    Answer part{exec.event.about(commands[i][1]),
                std::string(exec.is_done() ? replies[i - 1] : "")};
    part.event.place += i;
    client.record(commands[i], part);
  }
  const auto writes = [](const Strings& command) { return command[0] == "APPEND"; };
  if (exec.is_done() && std::ranges::any_of(commands, writes))
    client.history.hand_offs.push_back(exec.event);
  return exec;
}

// If EXEC runs, nobody has written the watched log since it was read.
void watch_and_append(Client& client, Client& rival, std::size_t tag, Duration hold) {
  sim::Random& random = client.random;
  const std::string watched =
      random.one_in(2) ? client.some_log(tag) : key_of("rare", tag, random.next());
  const std::string written = random.one_in(3) ? watched : client.some_log(tag);
  if (!client.call({"WATCH", watched}).is_done()) return client.close();
  const Answer before = client.perform({{"STRLEN", watched}})[0];
  if (!before.is_done()) return client.close();
  sim::sleep_for(hold);
  const bool has_rival = random.one_in(2) && rival.connect();
  bool has_changed = has_rival && rival.perform({rival.append_to(watched)})[0].is_done();

  std::vector<Strings> commands{client.append_to(written)};
  const bool reads_again = random.one_in(3);
  if (reads_again) commands.insert(commands.begin(), {"STRLEN", watched});
  const Answer exec = run_transaction(client, commands);
  if (!exec.is_done()) return client.count("WATCH aborted");
  const Event since{client.via(), before.event.began, sim::now()};
  client.count("WATCH held");
  has_changed = has_changed || (reads_again && resp::elements_of(exec.reply)[0] != before.reply);
  // Redis misses a key that is created in a slot that moves. Nearside mends that if it sees the
  // ASK.
  if (has_changed)
    client.history.report(
        "Transparent: EXEC ran though a watched key had changed", since.about(watched),
        has_rival && rival.via() == client.via() ? Trouble::loss : Trouble::refusals);
}

// Gives a log that this sidecar has cached, and that another has just written.
std::string cache_and_outdate(Client& client, Client& rival, std::size_t tag, Duration hold) {
  std::string log =
      client.random.one_in(3) ? client.some_log(tag) : key_of("rare", tag, client.random.next());
  for (int i = 0; i < 2; ++i) client.perform({{"GET", log}});
  sim::sleep_for(hold);
  if (rival.connect()) rival.perform({rival.append_to(log)});
  return log;
}

// A script may return an error that looks like the server's own. It has run all the same.
void run_script(Client& client, Client& rival, Duration hold) {
  const std::string script =
      "local size = redis.call('APPEND', KEYS[1], ARGV[1]) "
      "return ARGV[2] == '' and size or redis.error_reply(ARGV[2])";
  const std::size_t tag = some_tag(client.random);
  const std::string news = cache_and_outdate(client, rival, tag, hold);
  const std::string log = client.random.one_in(2) ? key_of("hot", tag, 1) : client.some_log();
  const std::string place = fmt::format("{} {}", upstream::slot_of(log),
                                        client.run.servers->owner_of(log).address().to_string());
  const std::string error = client.random.pick<std::string>(
      {"", "", "", "", "MOVED " + place, "ASK " + place, "TRYAGAIN says a script",
       "BUSY says a script", "READONLY says a script", "LOADING says a script",
       "NOAUTH says a script", "NOPERM says a script"});
  const std::string id = client.history.new_id();
  const std::string own_error = '-' + error + "\r\n";
  const std::vector<Strings> commands{
      {"EVAL", script, "1", log, id, error}, client.read_of(log), {"GET", news}};
  const bool is_pipelined = client.random.one_in(3);
  std::vector<Answer> answers = client.exchange(
      {commands.begin(), commands.begin() + (is_pipelined ? 3 : 1)}, {.expected_error = own_error});
  if (!is_pipelined)
    std::ranges::copy(client.exchange({commands[1], commands[2]}), std::back_inserter(answers));
  Event event = answers[0].event.about(log, id);
  // The server could give the same redirect, if its slot has just moved back.
  if (answers[0].is_done() && has_text(error, place) &&
      client.history.spell_over(event, Trouble::refusals) != nullptr)
    event.outcome = Outcome::unknown;
  if (answers[0].is_done() && resp::is_error(answers[0].reply) == error.empty())
    client.history.report("Transparent: EVAL got " + abridged(answers[0].reply), event);
  if (event.outcome == Outcome::done) client.history.hand_offs.push_back(event);
  client.history.appends.push_back(event);
  for (const std::size_t i : {1U, 2U}) client.record(commands[i], answers[i]);
}

Duration some_hold(sim::Random& random) {
  return random.one_in(2) ? random.spread(1ms, 100ms) : 0ms;
}

}  // namespace

void send_a_pipeline(Client& client) {
  std::vector<Strings> commands(client.random.spread(1, 60));
  for (Strings& command : commands) command = some_command(client);
  client.perform(commands);
}

void pipelines(Client& client) {
  while (client.goes_on()) {
    send_a_pipeline(client);
    if (client.random.one_in(300)) client.close();
  }
}

// It knows the primaries as a cluster library would, and gives up on a redirect.
void direct_writes(Client& client) {
  std::map<config::Address, Peer> peers;
  while (client.run.goes_on()) {
    sim::sleep_for(client.random.spread(500us, 30ms));
    const Strings command = client.append_to(client.some_log());
    Node* node = &client.run.servers->owner_of(command[1]);
    config::Address address = node->address();
    Answer answer{{directly, sim::now(), {}, ++client.history.numbers_given, 0, {}, command[1]},
                  ""};
    for (bool is_asked = false;; is_asked = true) {
      Peer& peer = peers[address];
      if (!peer.is_open()) peer = Peer(fmt::format("direct {}", client.number()), address);
      if (is_asked) peer.call({"ASKING"});
      answer.reply = peer.call(command);
      const auto redirect = upstream::parse_redirect(answer.reply);
      if (is_asked || !redirect || redirect->kind != upstream::Redirect::Kind::ask) break;
      address = redirect->address;
    }
    answer.event.ended = sim::now();
    answer.event.outcome = outcome_of(answer.reply);
    client.record(command, answer);
    client.run.remark(
        fmt::format("straight to Redis: {} -> {}", fmt::join(command, " "), abridged(answer.reply)),
        command[1]);
  }
}

void transactions(Client& client) {
  Client rival = client.helper(true);
  while (client.goes_on(30ms)) {
    const std::size_t tag = some_tag(client.random);
    const std::size_t choice = client.random.below(4);
    if (choice == 0) {
      run_transaction(client, {client.append_to(key_of("pair", tag, 0)),
                               client.append_to(key_of("pair", tag, 1))});
      run_transaction(
          client, {client.append_to(client.some_log(tag)), client.append_to(client.some_log(tag))});
    } else if (choice == 1) {
      run_transaction(client,
                      {client.read_of(client.some_log(tag)), client.read_of(client.some_log(tag))});
    } else {
      watch_and_append(client, rival, tag, some_hold(client.random));
    }
    client.perform({client.read_of(client.some_log())});
  }
}

void scripts(Client& client) {
  Client rival = client.helper(true);
  while (client.goes_on(20ms)) run_script(client, rival, some_hold(client.random));
}

// Its connections are nearly always between a read and a step that relies on it, so that a fault
// begins just there.
void held_open(Client& client) {
  sim::Team members;
  for (int i = 0; i < 8; ++i) {
    members.start([&, watches = i < 4] {
      Client member = client.helper(!watches);
      Client rival = client.helper(!watches);
      sim::Random& random = member.random;
      while (member.goes_on(1ms)) {
        watches ? watch_and_append(member, rival, some_tag(random), random.spread(20ms, 200ms))
                : run_script(member, rival, random.spread(5ms, 50ms));
      }
    });
  }
  members.join();
}

// Others have cached the keys that it may not read.
void guest(Client& client) {
  const std::string name(guests.at(client.random.below(guests.size())));
  client.on_connect = [&] {
    const std::string password = client.run.board.passwords[name];
    const Answer login = client.call({"AUTH", name, password}, {.expected_error = "-WRONGPASS"});
    // A first login that meets a change of password may pass, and its next command be refused.
    if (login.reply == ok && client.run.board.passwords_settled < login.event.began) return;
    if (login.is_done() && login.reply != ok)
      client.history.report("Transparent: the right password is refused", login.event,
                            Trouble::slowness);
    client.close();
  };
  // It goes back to keys that it was once given, which its own sidecar may then have cached.
  std::map<std::string, std::string> favourites;  // by family
  while (client.goes_on(20ms)) {
    const auto favourite = favourites.find(client.random.pick({"hot", "warm", "rare", "", "", ""}));
    const Strings command = favourite != favourites.end() ? Strings{"GET", favourite->second}
                                                          : client.read_of(client.some_log());
    const Answer answer = client.call(command, {.expected_error = "-NOPERM"});
    if (!answer.is_done()) continue;
    const bool is_allowed = !resp::is_error(answer.reply);
    client.count(is_allowed ? "guest served" : "guest refused");
    const std::string family = command[1].substr(0, command[1].find(':'));
    client.history.guest_reads.push_back({answer.event, name, family, is_allowed});
    if (is_allowed) {
      client.record(command, answer);
      favourites[family] = command[1];
    }
    if (client.random.one_in(200)) client.close();
  }
}

// It goes away with commands under way, in the middle of a transaction, or while it is blocked.
void leaving(Client& client) {
  while (client.goes_on(200ms)) {
    const Manner manner{.delay = client.random.spread(1us, 5ms), .leaves = true};
    const std::string log = client.some_log();
    const std::size_t choice = client.random.below(4);
    if (choice == 0) {
      client.exchange({{"WATCH", log}, {"MULTI"}, {"APPEND", log, "none"}}, manner);
    } else if (choice == 1) {
      client.exchange(
          {client.random.pick<Strings>({{"BLPOP", "nothing", "0"}, {"SUBSCRIBE", "nothing"}})},
          manner);
    } else {
      std::vector<Strings> commands(client.random.spread(1, 40));
      for (Strings& command : commands) command = some_command(client);
      client.perform(commands, manner);
    }
  }
}

}  // namespace habit
}  // namespace nearside::seeds
