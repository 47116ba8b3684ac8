// Clients that keep pipelines going through Nearside while a test breaks things, and check every
// reply. Each has keys of its own, so it knows what they must hold.
#pragma once

#include <list>

#include "support/servers.hpp"

namespace nearside::test {

class Load {
 public:
  static constexpr int tags = 6;
  static std::string tag(int number) { return "{t" + std::to_string(number) + '}'; }

  // With `faults`, commands may fail, and Redis may lose its latest writes in a failover.
  Load(const Nearside& nearside, bool faults);

  void await_rounds(int more);  // that every client gets through without an error
  Strings finish();             // all that was wrong

 private:
  static constexpr int clients = 3;

  void run(Conn conn, int client);
  void complain(const std::string& problem);

  bool faults_;
  bool stopping_ = false;
  std::array<int, clients> clean_rounds_{};
  Strings problems_;
  std::list<sim::Actor> actors_;
};

}  // namespace nearside::test
