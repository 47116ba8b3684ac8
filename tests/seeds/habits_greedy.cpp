// Habits that take much memory, or hold it for long.
#include "seeds/habits.hpp"

namespace nearside::seeds::habit {
namespace {

using namespace std::chrono_literals;

std::string large_key(Client& client) {
  return key_of("large", some_tag(client.random), 0);
}

Strings large_write(Client& client, std::size_t least, std::size_t most) {
  return {"SET", large_key(client), client.value_of_size(client.random.spread(least, most))};
}

}  // namespace

void large_values(Client& client) {
  while (client.goes_on(1s)) {
    std::vector<Strings> commands(client.random.spread(1, 4));
    for (Strings& command : commands) {
      const std::size_t choice = client.random.below(4);
      command = choice == 0   ? large_write(client, 10'000, 2'500'000)
                : choice == 1 ? client.append_to(client.some_log())
                              : Strings{"GET", large_key(client)};
    }
    client.perform(commands,
                   {.halt = client.random.one_in(4) ? client.random.spread(1ms, 1s) : 0s});
    sim::sleep_for(100ms);
  }
}

void slow_reads(Client& client) {
  while (client.goes_on(500ms)) {
    std::vector<Strings> commands{large_write(client, 10'000, 200'000)};
    commands.resize(client.random.spread(2, 30), {"GET", commands[0][1]});
    commands.push_back(client.append_to(client.some_log()));
    client.perform(commands, {.delay = client.random.spread(100ms, 3s),
                              .step = client.random.pick<std::size_t>({16 << 10, 1 << 20})});
  }
}

// Many connections send large requests at once, each in two parts, and more than fit. A few
// leave without waiting.
void crowd(Client& client) {
  while (client.goes_on(1s)) {
    const std::size_t size = client.random.spread(30'000, 900'000);
    const Duration halt = client.random.spread(1ms, 300ms);
    sim::Team members;
    for (std::size_t i = 0; i < 24'000'000 / size; ++i) {
      members.start([&] {
        Client member = client.helper();
        if (member.connect())
          member.perform({large_write(member, size, size)},
                         {.halt = halt, .leaves = member.random.one_in(10)});
      });
    }
    members.join();
    client.count("crowd");
    sim::sleep_for(6s);
  }
}

// Some connections stop in the middle of a request, and so keep memory tight for seconds. One more
// goes on writing whole pipelines before it reads.
void stragglers(Client& client) {
  sim::Team members;
  for (std::size_t i = client.random.between(4, 24); i > 0; --i) {
    members.start([&] {
      Client member = client.helper();
      if (member.goes_on(1s)) member.perform({large_write(member, 300'000, 900'000)}, {.halt = 7s});
    });
  }
  while (client.goes_on(1s)) {
    const Strings first = large_write(client, 500'000, 2'500'000);
    const Strings read{"GET", first[1]};
    client.perform({read, first, read, large_write(client, 500'000, 2'500'000)},
                   {.needs_loan = true});
    client.count("stragglers passed");
    sim::sleep_for(1s);
  }
  members.join();
}

}  // namespace nearside::seeds::habit
