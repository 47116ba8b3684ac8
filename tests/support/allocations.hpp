// Counts this thread's calls of malloc(), and so also of operator new.
#pragma once

#include <cstddef>

namespace nearside::test {

std::size_t allocations();

}  // namespace nearside::test
