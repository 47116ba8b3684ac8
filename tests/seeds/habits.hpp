// What simulated clients do. Each function acts until the run ends. habits.cpp lists them.
#pragma once

#include "seeds/client.hpp"

namespace nearside::seeds::habit {

// habits.cpp
void send_a_pipeline(Client& client);  // just one
void pipelines(Client& client);
void direct_writes(Client& client);
void transactions(Client& client);
void scripts(Client& client);
void held_open(Client& client);
void guest(Client& client);
void leaving(Client& client);

// habits_signals.cpp
void locks(Client& client);
void jobs(Client& client);
void messages(Client& client);
void tracking(Client& client);

// habits_greedy.cpp
void large_values(Client& client);
void slow_reads(Client& client);
void crowd(Client& client);
void stragglers(Client& client);

// habits_features.cpp
void tags_and_leases(Client& client);
void write_behind(Client& client);
void rules(Client& client);

// habits_tools.cpp
void tools(Client& client);

}  // namespace nearside::seeds::habit
