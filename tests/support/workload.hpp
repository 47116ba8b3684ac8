// Random commands whose replies are the same on any two servers with the same history.
#pragma once

#include <random>

#include "support/conn.hpp"

namespace nearside::test {

class Workload {
 public:
  explicit Workload(unsigned seed) : random_(seed) {}

  static const Strings& templates();

  std::string key_prefix;

  std::string next();
  Strings batch();  // a pipeline, now and then with a transaction in it

 private:
  std::string expand(const std::string& pattern);
  std::size_t below(std::size_t limit) { return random_() % limit; }

  std::mt19937 random_;
  int clock_ = 0;
  Strings reads_;
  std::string last_prefix_;
};

}  // namespace nearside::test
