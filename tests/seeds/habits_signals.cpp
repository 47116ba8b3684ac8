// Habits in which one client tells another that there is something new to read.
#include <fmt/format.h>

#include "nearside/resp/reader.hpp"
#include "seeds/habits.hpp"

namespace nearside::seeds::habit {
namespace {

using namespace std::chrono_literals;

// A signal's text is an ID, and the name of a log that has just been written.
std::string write_and_name_a_log(Client& client) {
  const std::string log = client.some_log();
  client.perform({client.append_to(log)});
  return client.history.new_id() + log;
}

void take_signal(Client& reader, int via, std::string_view text, Time given) {
  reader.history.hand_offs.push_back({via, given, sim::now(), ++reader.history.numbers_given});
  if (reader.connect()) reader.perform({{"GET", std::string(text.substr(id_size))}});
}

void push_jobs(Client& client, const std::string& queue) {
  while (client.goes_on(200ms)) {
    const std::string job = write_and_name_a_log(client);
    Event& push = client.run.board.jobs[job].push;
    push.began = sim::now();
    push = client.call({"RPUSH", queue, job}).event;
  }
}

// A job may be missing only if some pop's reply was lost.
void check_jobs(Run& run, const std::string& queue) {
  const std::string left = run.servers->owner_of(queue)({"LRANGE", queue, "0", "-1"});
  auto lost_pops = std::ranges::count(run.board.lost_pops, queue, &Event::key);
  for (const auto& [text, job] : run.board.jobs) {
    if (job.push.key != queue) continue;
    const int copies = job.pops + (has_text(left, bulk(text)) ? 1 : 0);
    const Event since{job.push.via, job.push.began, sim::now(), 0, 0, {}, queue};
    if (copies > (job.push.outcome == Outcome::did_not_run ? 0 : 1))
      run.history.report("Once: there is a job too many: " + text, since, Trouble::loss);
    if (copies == 0 && job.push.outcome == Outcome::done && lost_pops-- <= 0)
      run.history.report("Transparent: a job is lost: " + text, since, Trouble::loss);
  }
}

void report_lost(History& history, const std::string& text, Event sent, bool is_sharded) {
  sent.via = everywhere;
  // A sidecar that is held up cannot follow a channel to its slot's new node.
  const Spell* holdup = history.spell_over(sent, Trouble::slowness);
  if (is_sharded && holdup != nullptr) sent.began = std::min(sent.began, holdup->from);
  sent.ended += 2s;
  history.report("Transparent: a message is lost: " + text, sent,
                 is_sharded ? Trouble::refusals : Trouble::errors);
}

}  // namespace

// Under the lock, the log that it guards cannot change between a read and a write.
void locks(Client& client) {
  Board& board = client.run.board;
  while (client.goes_on(10ms)) {
    const std::size_t number = client.random.below(2);
    const std::string lock = key_of("lock", number, 0);
    const std::string log = key_of("hot", number + 2, 9);
    const Answer taken = client.call({"SET", lock, "1", "NX", "PX", "2000"});
    if (taken.reply != ok) continue;
    Event hand_off = taken.event;
    if (client.history.spell_over(hand_off, Trouble::slowness) == nullptr)
      hand_off.began = std::max(hand_off.began, board.releases[lock]);
    client.history.hand_offs.push_back(hand_off);
    client.count("lock taken");
    client.perform({{"GET", log}, {"GET", log}});
    client.perform({client.append_to(log)});
    if (sim::now() > taken.event.began + 1s) continue;
    board.releases[lock] = sim::now();
    client.call({"DEL", lock});
  }
}

void jobs(Client& client) {
  Board& board = client.run.board;
  const std::string queue = key_of("jobs", some_tag(client.random), client.number());
  Client producer = client.helper(true);
  sim::Actor producing([&] { push_jobs(producer, queue); });
  while (client.goes_on(5ms)) {
    const Strings pop = client.random.pick<Strings>(
        {{"LPOP", queue}, {"BLPOP", queue, "0.3"}, {"BLPOP", queue, "2"}});
    const Answer popped = client.call(pop, {.blocks_for = 2200ms});
    if (popped.event.outcome == Outcome::unknown) board.lost_pops.push_back(popped.event);
    if (!popped.is_done() || resp::is_null(popped.reply)) continue;
    const std::string text(resp::scalars_of(popped.reply).back());
    const auto job = board.jobs.find(text);
    if (job == board.jobs.end()) {
      client.history.report("Transparent: a pop got " + abridged(popped.reply), popped.event);
      continue;
    }
    ++job->second.pops;
    client.count("job taken");
    take_signal(client, popped.event.via, text, job->second.push.began);
  }
  producing.join();
  board.last_checks.emplace_back([&run = client.run, queue] { check_jobs(run, queue); });
}

// Each message must come once, if it was sent while the subscription stood.
void messages(Client& client) {
  const std::string channel = key_of("news", some_tag(client.random), client.number());
  const bool is_sharded = client.random.one_in(2);
  std::map<std::string, Event> unheard;
  Time subscribed = never;
  Client publisher = client.helper(true);
  sim::Actor publishing([&] {
    while (publisher.goes_on()) {
      const std::string text = write_and_name_a_log(publisher);
      unheard[text] = {client.via(), sim::now(), never, 0, 0, Outcome::unknown, channel};
      const Time since = subscribed;
      const Event sent = publisher.call({is_sharded ? "SPUBLISH" : "PUBLISH", channel, text}).event;
      if (unheard.contains(text) && since < sent.began) unheard[text] = sent;
    }
  });
  Client reader = client.helper();
  const auto hear = [&](const std::string& frame) {
    const auto parts = resp::elements_of(frame);
    if (const auto kind = resp::text_of(parts.at(0)); kind.ends_with("subscribe")) {
      subscribed = kind.ends_with("unsubscribe") ? never : sim::now();
      if (subscribed == never) client.close();
      return;
    }
    const auto message = unheard.extract(std::string(resp::text_of(parts.back())));
    if (!message)
      return client.history.report("Once: a subscriber got " + abridged(frame),
                                   {client.via(), sim::now(), sim::now()});
    client.count("message heard");
    take_signal(reader, client.via(), message.key(), message.mapped().began);
  };
  client.on_connect = [&] {
    subscribed = never;
    client.on_push = nullptr;
    const Answer answer = client.call({is_sharded ? "SSUBSCRIBE" : "SUBSCRIBE", channel});
    client.on_push = hear;
    answer.is_done() ? hear(answer.reply) : client.close();
  };
  while (client.goes_on(1ms)) client.listen(sim::now() + 200ms);
  publishing.join();
  client.listen(sim::now() + 2s);
  for (const auto& [text, sent] : unheard) {
    if (sent.outcome == Outcome::done) report_lost(client.history, text, sent, is_sharded);
  }
}

// It keeps a cache of its own. In the end, all that it has not been told to forget must be current.
void tracking(Client& client) {
  struct Tracker {
    Client client;
    std::map<std::string, std::string> cached = {};  // empty while it is being read
  };
  const auto tracker = std::make_shared<Tracker>(Tracker{client.helper()});
  auto& [own, cached] = *tracker;
  own.speaks_resp3 = true;
  own.on_push = [&kept = *tracker](const std::string& frame) {
    kept.client.count("invalidation heard");
    const std::string_view keys = resp::elements_of(frame).at(1);
    if (resp::is_null(keys)) kept.cached.clear();
    for (const std::string_view key : resp::scalars_of(keys)) kept.cached.erase(std::string(key));
  };
  const Strings how = client.random.one_in(3) ? Strings{"CLIENT", "TRACKING", "ON", "BCAST"}
                                              : Strings{"CLIENT", "TRACKING", "ON"};
  own.on_connect = [&kept = *tracker, how] {
    kept.cached.clear();
    if (!kept.client.call(how).is_done()) kept.client.close();
  };
  while (own.goes_on(20ms)) {
    own.listen(sim::now());
    const std::string log = own.some_log();
    if (!cached.emplace(log, "").second) continue;
    const Answer answer = own.perform({{"GET", log}})[0];
    if (!answer.is_done()) cached.erase(log);
    if (cached.contains(log)) cached[log] = answer.reply;
  }
  client.run.board.last_checks.emplace_back([tracker] {
    Client& last = tracker->client;
    last.listen(sim::now() + 1s);
    for (const auto& [log, reply] : std::map(tracker->cached)) {
      const Time began = sim::now();
      if (log_in(reply) == log_in(last.run.servers->owner_of(log)({"GET", log}))) continue;
      last.listen(sim::now() + 45s);  // a link that has died silently takes that long to show
      if (last.is_connected() && tracker->cached.contains(log))
        last.history.report("Others' writes: a tracking client was never told",
                            {last.via(), began, began, 0, 0, {}, log});
    }
    last.close();
  });
}

}  // namespace nearside::seeds::habit
