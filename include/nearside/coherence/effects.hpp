// What a forwarded command means for the cache, from when it is sent until it is answered.
#pragma once

#include <absl/container/inlined_vector.h>

#include "nearside/coherence/changes.hpp"

namespace nearside::core {

class Effects {
 public:
  // `requests` is one command, or all those of a transaction.
  Effects(Changes& changes, upstream::Identity& writer, command::Flags flags,
          const command::Keys& keys, std::string_view requests);
  Effects(Effects&& other) noexcept
      : changes_(other.changes_),
        flags_(other.flags_),
        claimed_(std::move(other.claimed_)),
        still_cached_(std::exchange(other.still_cached_, {})),
        charge_(std::move(other.charge_)),
        claims_all_(std::exchange(other.claims_all_, false)),
        unannounced_(std::move(other.unannounced_)) {
    other.claimed_.clear();
  }
  Effects& operator=(Effects&&) = delete;
  ~Effects() { release_keys(); }

  // For an EXEC, before it is sent: commands of its transaction that Redis will not announce.
  void add_unannounced(std::string_view requests);
  // The caller will note the hand-off itself.
  void leave_out_hand_off() { flags_ &= ~command::flag::hands_off; }

  // Call one of these three before the client hears the outcome.
  void on_reply(std::string_view reply, upstream::Node& node, cache::Scope source);
  void on_unknown_outcome(std::string_view requests);
  void release_keys();  // for a command that did not run, or that EXEC will answer for

 private:
  void apply_unannounced();

  Changes& changes_;
  command::Flags flags_;
  absl::InlinedVector<std::uint64_t, 2> claimed_;
  std::vector<std::string> still_cached_;  // for other users, until Redis has allowed the write
  Charge charge_;
  bool claims_all_ = false;
  std::string unannounced_;  // requests that change users
};

}  // namespace nearside::core
