#include <random>

#include "fuzz/targets.hpp"
#include "nearside/base/text.hpp"
#include "support/catch.hpp"

namespace nearside::test {

TEST_CASE("every parser stands up to seeded damage of good input") {
  std::mt19937 random(7);
  for (const FuzzTarget& target : fuzz_targets()) {
    for (int trial = 0; trial < 300; ++trial) {
      std::string input = target.seeds[random() % target.seeds.size()];
      for (int changes = trial % 4; changes > 0 && !input.empty(); --changes) {
        const std::string& other = target.seeds[random() % target.seeds.size()];
        input.replace(random() % input.size(), random() % 3, other, random() % other.size(),
                      random() % 6);
      }
      INFO(target.name << ": " << printable(input));
      REQUIRE_NOTHROW(target.run(input));
    }
  }
}

}  // namespace nearside::test
