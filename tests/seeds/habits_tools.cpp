// The commands that consoles, dashboards and client libraries send beside the usual ones.
#include <absl/strings/str_replace.h>
#include <absl/strings/str_split.h>

#include "seeds/habits.hpp"

namespace nearside::seeds::habit {
namespace {

using namespace std::chrono_literals;

struct Errand {
  std::string_view commands;  // each @ stands for one new ID
  std::string_view in_last_reply;
  bool needs_split = false;  // on a Cluster
};

constexpr auto errands = std::to_array<Errand>({
    {"CLIENT SETNAME @; CLIENT GETNAME", "@"},
    {"CLIENT SETNAME @; CLIENT INFO", "name=@"},
    {"CLIENT SETNAME @; CLIENT LIST", "name=@"},
    {"HELLO 2 SETNAME @; HELLO 3; CLIENT GETNAME", "@"},
    {"CLIENT SETNAME @; RESET; CLIENT GETNAME", "$-1"},
    {"AUTH default any; SELECT 0; CLIENT ID", ":"},
    {"CLIENT NO-EVICT on; CLIENT NO-EVICT off; PING @", "@"},
    {"SET tool:@ v PX 9000; KEYS tool:@", "tool:@"},
    {"SET tool:@ v PX 9000; PTTL tool:@; TYPE tool:@", "+string"},
    {"DBSIZE; RANDOMKEY; SCAN 0 COUNT 20", "*2"},
    {"TIME; ROLE; INFO", "redis_version"},
    {"CONFIG GET maxmemory; SLOWLOG LEN; COMMAND COUNT", ":"},
    {"PUBSUB CHANNELS; PUBSUB NUMPAT; PUBSUB NUMSUB @", "@"},
    {"SCRIPT EXISTS 0000000000000000000000000000000000000000", ":0"},
    {"SET tool:@ v PX 9000; WAIT 0 1", ":"},
    {"MSET a:@ 1 b:@ 2 c:@ 3; EXISTS a:@ b:@ c:@ d:@; UNLINK a:@ b:@ c:@", ":3"},
    {"MULTI; SET tool:@ v PX 9000; DISCARD; EXISTS tool:@", ":0"},
    {"WATCH tool:@; UNWATCH; MULTI; INCR tool:@; DEL tool:@; EXEC", "*2\r\n:1\r\n:1"},
    {"XADD tool:@ 1-1 f @; XREAD BLOCK 10 STREAMS tool:@ 0; DEL tool:@", ":1"},
    {"MULTI; INCR a:@; INCR b:@; DEL a:@ b:@; EXEC", "*3\r\n:1\r\n:1\r\n:2", true},
    {"SADD a:@ x @; SADD b:@ @ y; SINTER a:@ b:@", "@", true},
    {"RPUSH b:@ @; BLPOP a:@ b:@ 1", "@", true},
});

}  // namespace

void tools(Client& client) {
  const Plan& plan = client.run.plan;
  while (client.goes_on()) {
    const Errand& errand = errands.at(client.random.below(errands.size()));
    if (errand.needs_split && plan.is_cluster() && !plan.has(Feature::split)) continue;
    const std::string id = client.history.new_id();
    const std::string lines = absl::StrReplaceAll(std::string(errand.commands), {{"@", id}});
    std::vector<Strings> commands;
    for (const auto line : absl::StrSplit(lines, "; "))
      commands.push_back(absl::StrSplit(line, ' '));

    const std::vector<Answer> answers = client.exchange(commands);
    const Answer& last = answers.back();
    if (!std::ranges::all_of(answers, &Answer::is_done)) {
      client.close();
    } else if (has_text(last.reply,
                        absl::StrReplaceAll(std::string(errand.in_last_reply), {{"@", id}}))) {
      client.count("errand run");
    } else {
      // While its key moves, a node may not list it.
      client.history.report("Transparent: " + lines + " got " + abridged(last.reply),
                            last.event.about(""),
                            has_text(lines, "KEYS") ? Trouble::refusals : Trouble::loss);
    }
  }
}

}  // namespace nearside::seeds::habit
