// Keeps a string in the cache across this process's own SET, EXPIRE or GETEX, if it is being read
// here.
//
// The write is sent as MULTI, the write, PTTL, EXEC. That leaves the key tracked, with no gap for
// another's write. The key was tracked before too, so Redis announces our own write, right behind
// the reply to EXEC. The new entry is stored on that announcement, unless any other came first.
#pragma once

#include <list>

#include "nearside/forward/forwarder.hpp"

namespace nearside::core {

class KeptWrites {
 public:
  explicit KeptWrites(Forwarder& forwarder);

  // For a write that is ready to go. False, having done nothing, if it is to go in the usual way.
  bool try_send(Client& client, const ChosenLane& chosen, const command::Call& call);

 private:
  class Write;
  struct Keeper;

  Forwarder& forwarder_;
  std::vector<std::shared_ptr<Keeper>> answered_;  // they wait until the end of the pass
  net::Task reaper_;
};

}  // namespace nearside::core
