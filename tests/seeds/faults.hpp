// What goes wrong in a run. faults.cpp lists all faults, and has those of links and sidecars.
#pragma once

#include "seeds/run.hpp"

namespace nearside::seeds::fault {

using Strike = Fault::Strike;

// Ends a spell, but for the time that Nearside may need to get over it.
void end_spell(const Run& run, Spell& spell);

// faults_servers.cpp
bool pause(const Strike& strike);
bool freeze_server(const Strike& strike);
bool change_rights(const Strike& strike);
bool change_password(const Strike& strike);
bool forget_scripts(const Strike& strike);
bool move_slot(const Strike& strike);
bool busy_script(const Strike& strike);
bool loading(const Strike& strike);
bool kill_clients(const Strike& strike);
bool restart_server(const Strike& strike);
bool kill_primary(const Strike& strike);
bool fail_over(const Strike& strike);

}  // namespace nearside::seeds::fault
