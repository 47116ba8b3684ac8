// Brings a snapshot's entries back by fetching each anew, as its user, when that user has logged
// in. Until Redis is reached it is also a stage, which serves the saved replies under
// stale_if_error. The entries stay in the file, which is read a frame at a time.
#pragma once

#include <deque>
#include <map>

#include "nearside/net/worker.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/snapshot/snapshot_file.hpp"
#include "nearside/store/allowances.hpp"

namespace nearside::snapshot {

class SnapshotLoader final : public core::Stage {
 public:
  // A file that is no good is skipped, with a warning.
  SnapshotLoader(core::Proxy& proxy, const store::Allowances& allowances);

  core::Interests interest_in(const config::Rule& /*rule*/) const override {
    return has_begun() ? 0 : core::interest::reads;
  }
  core::Step run(core::Client& client, const command::Call& call, core::Next next) override;

  bool is_done() const;  // for the URL's user
  bool has_begun() const { return has_begun_ || by_user_.empty(); }

 private:
  using Frames = std::vector<Frame>;

  // Where the URL's user has an entry.
  struct Clue {
    std::uint32_t hash;   // of its database and request
    std::uint32_t frame;  // a place in that user's frames
  };
  using Found = net::Promise<std::optional<SavedEntry>>;

  void scan(const store::Allowances& allowances);
  bool may_serve_stale(const core::Client& client, const command::Call& call) const;
  std::shared_ptr<Found> look_up(const core::Client& client, const command::Call& call);
  net::Async<> restore_all(core::Job& job);
  net::Async<std::size_t> restore(core::Job& job, const std::string& user, const Frames& frames);

  core::Proxy& proxy_;
  std::shared_ptr<const SnapshotReader> reader_;
  std::map<std::string, Frames> by_user_;
  std::deque<Clue> clues_;    // sorted by hash
  std::size_t searches_ = 0;  // under way
  net::WaitList waiting_;     // to start one
  bool has_begun_ = false;
  net::Worker worker_;
  core::Jobs jobs_;
};

}  // namespace nearside::snapshot
