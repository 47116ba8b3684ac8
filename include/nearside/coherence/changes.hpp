// Passes news of a change on to everything that keeps something about keys or users. The news
// comes from Redis's announcements, and from the commands that pass through.
#pragma once

#include "nearside/base/figures.hpp"
#include "nearside/coherence/coherence.hpp"
#include "nearside/coherence/key_watch.hpp"
#include "nearside/command/call.hpp"
#include "nearside/upstream/filters.hpp"

namespace nearside::core {

class Changes final : public upstream::LaneEvents {
 public:
  Changes(Coherence& coherence, upstream::Topology& topology, upstream::Identities& identities,
          upstream::Filters& filters, Figures& figures)
      : coherence_(coherence),
        topology_(topology),
        identities_(identities),
        filters_(filters),
        invalidations_(figures, "invalidations", "Changed keys that Redis announced.") {}

  Coherence& coherence() { return coherence_; }
  KeyWatches& key_watches() { return key_watches_; }

  // A write of the key is about to be sent. If Redis may refuse it to this user, the others keep
  // their entries for now. It then gives false, and the caller must invalidate the key if it runs.
  bool begin_write(std::string_view key, std::uint64_t hash, upstream::Identity& writer);
  // A command that changes users' rights or passwords may have run.
  void on_access_command(const command::Call& call);
  void on_slots_moved();

  void on_invalidate(std::string_view key, cache::Scope lane) override;
  void on_invalidate_all(cache::Scope scope) override;
  void on_access_change(const upstream::Lane& lane) override;
  void on_role(upstream::Node& node, bool is_replica) override;
  upstream::Connection* find_inspector(upstream::Node& node) override;

 private:
  Coherence& coherence_;
  upstream::Topology& topology_;
  upstream::Identities& identities_;
  upstream::Filters& filters_;
  KeyWatches key_watches_;
  Counter invalidations_;
};

}  // namespace nearside::core
