// Habits that use what Nearside adds to Redis.
#include <fmt/format.h>

#include "nearside/resp/reader.hpp"
#include "seeds/habits.hpp"

namespace nearside::seeds::habit {
namespace {

using namespace std::chrono_literals;

// While the value is computed, it may be invalidated.
void fetch_and_set(Client& client, const std::string& key) {
  const Answer fetched =
      client.call({"CACHE.FETCH", key, "WAIT", "10", "LEASE", "500", "TAG", "all"});
  if (!fetched.is_done()) return;
  const auto parts = resp::elements_of(fetched.reply);
  client.record({"GET", key}, {fetched.event, std::string(parts.at(1))});
  if (resp::is_null(parts.at(2))) return;
  send_a_pipeline(client);
  const std::string id = client.history.new_id();
  Answer set = client.call({"CACHE.SET", key, id, "LEASE", std::string(resp::text_of(parts[2]))});
  if (resp::is_null(set.reply)) set.event.outcome = Outcome::did_not_run;
  client.history.puts.push_back({set.event.about(key, id), never, fetched.event.ended});
}

void invalidate(Client& client, const std::string& key) {
  const Strings command = client.random.pick<Strings>({{"CACHE.INVALIDATE", "KEY", key},
                                                       {"CACHE.INVALIDATE", "TAG", "all"},
                                                       {"CACHE.INVALIDATE", "TAG", "all"},
                                                       {"CACHE.INVALIDATE", "PREFIX", "tagged:"}});
  const Event event = client.call(command).event;
  for (std::size_t tag = 0; tag < hash_tags; ++tag) {
    const std::string each = key_of("tagged", tag, 0);
    if (command[1] != "KEY" || each == key)
      client.history.invalidations.push_back(event.about(each));
  }
}

// The writes of one key that nobody else writes. Each value is a number, higher than the last.
struct Sequence {
  std::string key;
  std::int64_t sent = 0;
  std::int64_t safe = 0;      // it survives a crash
  std::int64_t answered = 0;  // by this process:
  int via = directly;
  Time safe_since = long_ago;
};

// Each way of reading must see the queue. The reply is as GET's.
Answer read_somehow(Client& client, const std::string& key) {
  const std::size_t choice = client.random.below(32);
  if (choice == 0) return client.call({"GETRANGE", key, "0", "-1"});
  if (choice == 1) return client.call({"EVAL", "return redis.call('GET', KEYS[1])", "1", key});
  if (choice > 5) return client.call({"GET", key});
  Answer answer = choice == 2 ? client.exchange({{"MULTI"}, {"GET", key}, {"EXEC"}}).back()
                              : client.call({"MGET", key, client.some_log()});
  answer.event.key = key;
  if (answer.is_done()) answer.reply = std::string(resp::elements_of(answer.reply).at(0));
  return answer;
}

void check_number(History& history, const Sequence& sequence, Event read, std::string_view reply) {
  const std::int64_t number =
      resp::is_null(reply) ? 0 : std::stoll(std::string(resp::text_of(reply)));
  const std::int64_t least = read.via == sequence.via ? sequence.answered : sequence.safe;
  read.began = sequence.safe_since;
  if (number < least || number > sequence.sent)
    history.report(fmt::format("Your writes: a queued key holds {}, after {}", number, least), read,
                   Trouble::loss);
}

struct Use {
  std::vector<Strings> commands;
  std::string last_reply;
};

// Each use has keys of its own, so its last reply is known.
Use some_use(Client& client) {
  const Plan& plan = client.run.plan;
  const std::string id = client.history.new_id();
  const std::string value = client.value_of_size(100);
  const std::size_t choice = client.random.below(7);
  if (choice == 0 && plan.has(Feature::loader))
    return {{{"GET", "loaded-" + id}, {"GET", "loaded-" + id}}, bulk("loaded-" + id)};
  if (choice == 1 && plan.has(Feature::ttl_rules))
    return {{{"SET", "old:" + id, value}, {"GET", "new:" + id}}, bulk(value)};
  if (choice == 2)
    return {{{"SET", "linked:" + id, value}, {"DEL", "linked:" + id}, {"EXISTS", "linked:" + id}},
            ":0\r\n"};
  if (choice == 3 && (plan.has(Feature::split) || !plan.is_cluster())) {
    return {{{"RPUSH", "queue:" + id, value}, {"LMPOP", "2", "empty:" + id, "queue:" + id, "LEFT"}},
            "*2\r\n" + bulk("queue:" + id) + "*1\r\n" + bulk(value)};
  }
  if (choice == 4) {
    const std::string key = key_of("hash", some_tag(client.random), client.number());
    return {
        {{"HGETALL", key}, {"HSET", key, "field", value}, {"HLEN", key}, {"HGET", key, "field"}},
        bulk(value)};
  }
  if (choice == 5)
    return {{{"MSET", "a:" + id, id, "b:" + id, value}, {"DEL", "a:" + id, "b:" + id, "c:" + id}},
            ":2\r\n"};
  return {{{"SET", "timed:" + id, value}, {"GET", "timed:" + id}, {"GET", "timed:" + id}},
          bulk(value)};
}

void try_read_only_sidecar(Client& client) {
  Peer peer("admin", client.run.pods.back().address());
  peer.call({"GET", client.some_log()});
  const std::string reply = peer.call({"SET", "refused", "1"});
  if (outcome_of(reply) == Outcome::done)
    client.history.report("read_only: a write got " + abridged(reply),
                          {directly, sim::now(), sim::now()});
}

}  // namespace

void tags_and_leases(Client& client) {
  while (client.goes_on(50ms)) {
    const std::string key = key_of("tagged", some_tag(client.random), 0);
    const std::size_t choice = client.random.below(8);
    if (choice == 0) {
      invalidate(client, key);
    } else if (choice == 1) {
      client.perform({{"CACHE.SET", key, client.history.new_id(), "TAG", "all"}});
    } else {
      fetch_and_set(client, key);
    }
  }
}

void write_behind(Client& client) {
  const auto all = std::make_shared<std::vector<Sequence>>();
  for (std::size_t i = 0; i < 6; ++i)
    all->push_back({key_of(i < 4 ? "deferred" : "eventual", i % hash_tags, client.number())});
  // It may stop at a refusal, which leaves Nearside to recover without its help.
  const bool gives_up = client.random.one_in(2);
  while (client.goes_on(50ms)) {
    Sequence& sequence = (*all)[client.random.below(all->size())];
    if (client.random.one_in(2)) {
      const Answer read = read_somehow(client, sequence.key);
      if (read.is_done() && read.reply != bulk(""))
        check_number(client.history, sequence, read.event, read.reply);
      continue;
    }
    const Answer set = client.call({"SET", sequence.key, std::to_string(++sequence.sent)});
    // A write of unknown outcome may run at any later time, so its key is used no more.
    if (set.event.outcome == Outcome::unknown) sequence = {sequence.key + '+'};
    if (gives_up && has_text(set.reply, "not accepted")) break;
    if (!set.is_done()) continue;
    sequence.answered = sequence.sent;
    sequence.via = set.event.via;
    sequence.safe_since = set.event.began;
    if (sequence.key.starts_with("deferred")) sequence.safe = sequence.sent;
  }
  client.run.board.last_checks.emplace_back([&run = client.run, all] {
    for (const Sequence& sequence : *all) {
      const int via = run.pods[static_cast<std::size_t>(std::max(sequence.via, 0) / 1000)].via();
      const std::string reply = run.servers->owner_of(sequence.key)({"GET", sequence.key});
      check_number(run.history, sequence, {via, {}, sim::now(), 0, 0, {}, sequence.key}, reply);
    }
  });
}

void rules(Client& client) {
  const Plan& plan = client.run.plan;
  while (client.goes_on()) {
    if (plan.has(Feature::snapshot) && client.random.one_in(100))
      client.call({"CACHE.SNAPSHOT"}, {.expected_error = "-ERR nearside: "});
    if (plan.has(Feature::read_only_sidecar) && client.random.one_in(30))
      try_read_only_sidecar(client);
    const Use use = some_use(client);
    const std::vector<Answer> answers = client.exchange(use.commands);
    const Answer& last = answers.back();
    if (std::ranges::all_of(answers, &Answer::is_done) && last.reply != use.last_reply) {
      client.history.report(fmt::format("Your writes: {} got {}",
                                        fmt::join(use.commands.back(), " "), abridged(last.reply)),
                            last.event.about(""), Trouble::loss);
    }
  }
}

}  // namespace nearside::seeds::habit
