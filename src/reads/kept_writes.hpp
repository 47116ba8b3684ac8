// Keeps a string in the cache across this process's own SET, EXPIRE or GETEX, if it is being read
// here.
//
// The write is sent as MULTI, the write, PTTL, EXEC. That leaves the key tracked, with no gap for
// another's write. The key was tracked before too, so Redis announces our own write, right behind
// the reply to EXEC. The new entry is stored on that announcement, unless any other came first.
//
// Redis may refuse the transaction where it would have run the write, which must then go again. So
// no other write of its client's may follow until it is answered. In a pipeline that would cost a
// round trip for each write, and there the write goes as it is, with a fetch of its key behind it.
#pragma once

#include <list>

#include "nearside/forward/forwarder.hpp"

namespace nearside::core {

class KeptWrites {
 public:
  explicit KeptWrites(Forwarder& forwarder);

  // These are for a write that is ready to go.
  bool is_worth_keeping(Client& client, const ChosenLane& chosen, const command::Call& call);
  // False, having done nothing, if the write cannot be wrapped just now.
  bool send_wrapped(Client& client, const ChosenLane& chosen, const command::Call& call);

 private:
  class Write;
  struct Keeper;

  Forwarder& forwarder_;
  std::vector<std::shared_ptr<Keeper>> answered_;  // they wait until the end of the pass
  net::Task reaper_;
};

}  // namespace nearside::core
