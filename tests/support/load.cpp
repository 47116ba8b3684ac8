#include "support/load.hpp"

#include <fmt/format.h>

#include "nearside/resp/reader.hpp"

namespace nearside::test {
namespace {

// One client's keys in one slot.
struct Account {
  std::string prefix;
  long long least = 0;  // bounds on its counter
  long long most = 0;

  std::string key(char name) const { return prefix + name; }
  std::string value(int round) const { return prefix + std::to_string(round); }

  Strings commands(int round) const {
    return {"INCR " + key('n'),
            fmt::format("MSET {} early {} {}", key('a'), key('b'), value(round)),
            fmt::format("SET {} {}", key('a'), value(round)),
            "GET " + key('a'),
            "INCR " + key('n'),
            "GET " + key('b')};
  }
};

bool check_increment(Account& account, const std::string& reply, bool faults) {
  const auto count = resp::integer_of(reply);
  if (!count) {
    if (count_of(reply, "outcome is unknown") > 0) ++account.most;
    return faults && resp::is_error(reply);
  }
  const bool fits = *count <= ++account.most && (faults || *count == account.least + 1);
  account.least = *count;
  return fits;
}

}  // namespace

Load::Load(const Nearside& nearside, bool faults) : faults_(faults) {
  for (int client = 0; client < clients; ++client)
    actors_.emplace_back([this, &nearside, client] { run(nearside.connect(), client); });
}

void Load::run(Conn conn, int client) {
  std::vector<Account> accounts(tags);
  for (int i = 0; i < tags; ++i)
    accounts[static_cast<std::size_t>(i)].prefix = fmt::format("{}{}:", tag(i), client);
  for (int round = 0; !stopping_; ++round) {
    Strings lines;
    for (const Account& account : accounts)
      std::ranges::copy(account.commands(round), std::back_inserter(lines));
    const Strings replies = conn.pipeline(lines);
    for (std::size_t i = 0; i < lines.size(); ++i) {
      Account& account = accounts[i / 6];
      const std::string& reply = replies[i];
      bool fits = faults_ && resp::is_error(reply) && !reply.starts_with("-MOVED");
      if (lines[i].starts_with("INCR")) {
        fits = check_increment(account, reply, faults_);
      } else if (lines[i].starts_with("GET")) {
        const std::string_view text = resp::text_of(reply);
        fits = fits || text == account.value(round) ||
               (faults_ && (text.starts_with(account.prefix) || text == "early" || reply == nil));
      } else {
        fits = fits || reply == ok;
      }
      if (!fits) complain(fmt::format("round {}: {} gave {}", round, lines[i], reply));
    }
    if (std::ranges::none_of(replies, resp::is_error))
      ++clean_rounds_[static_cast<std::size_t>(client)];
    if (faults_) sim::sleep_for(10ms);  // a failover takes seconds
  }
}

void Load::await_rounds(int more) {
  for (const int& rounds : clean_rounds_) {
    const int goal = rounds + more;
    if (!eventually([&] { return rounds >= goal; })) complain("a client makes no progress");
  }
}

Strings Load::finish() {
  stopping_ = true;
  for (sim::Actor& actor : actors_) actor.join();
  return problems_;
}

void Load::complain(const std::string& problem) {
  if (problems_.size() < 10) problems_.push_back(problem);
}

}  // namespace nearside::test
