// Runs the target named by FUZZ_TARGET, and first writes its seeds to FUZZ_CORPUS.
#include <algorithm>
#include <cstdint>
#include <fstream>
#include <iostream>

#include "fuzz/targets.hpp"

namespace {

using nearside::test::FuzzTarget;

const FuzzTarget* chosen = nullptr;

}  // namespace

extern "C" int LLVMFuzzerInitialize(int* /*count*/, char*** /*words*/) {
  const auto targets = nearside::test::fuzz_targets();
  const char* name = std::getenv("FUZZ_TARGET");
  const auto found = std::ranges::find(targets, name != nullptr ? name : "", &FuzzTarget::name);
  if (found == targets.end()) {
    for (const FuzzTarget& target : targets) std::cout << target.name << '\n';
    std::exit(name == nullptr ? 0 : 2);
  }
  chosen = &*found;
  const char* corpus = std::getenv("FUZZ_CORPUS");
  for (std::size_t i = 0; corpus != nullptr && i < chosen->seeds.size(); ++i)
    std::ofstream(corpus + ("/seed-" + std::to_string(i)), std::ios::binary) << chosen->seeds[i];
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  chosen->run({reinterpret_cast<const char*>(data), size});
  return 0;
}
