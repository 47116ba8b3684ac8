// Every parser of Nearside's own, each with what must hold for any input. A target throws
// std::logic_error if that does not. libFuzzer drives them (scripts/fuzz), and so does a quick
// test.
#pragma once

#include <span>
#include <string>
#include <vector>

namespace nearside::test {

struct FuzzTarget {
  std::string name;
  void (*run)(std::string_view input);
  std::vector<std::string> seeds;
};

std::span<const FuzzTarget> fuzz_targets();

}  // namespace nearside::test
