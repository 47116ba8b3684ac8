// The command line of scripts/simulate.
#pragma once

#include <ostream>

#include "seeds/run.hpp"

namespace nearside::seeds {

// Gives the exit code: 0 if all promises held, 1 if not, and 2 for bad arguments.
int run_command(const Strings& arguments, std::ostream& out);

// Leaves out clients and faults for as long as the same promise stays broken.
Plan shrink(Plan plan);

// The first promise that is broken, what led up to it, and how to see it again.
std::string explain(const Plan& plan);

}  // namespace nearside::seeds
