// The stage for sliding_ttl. It gathers the keys that are read, and renews their TTLs in batches. A
// renewal is a write, so a key gets one only when a twentieth of its time has gone. The same batch
// fetches the key anew.
#pragma once

#include <map>

#include <absl/container/flat_hash_map.h>

#include "nearside/command/call.hpp"
#include "nearside/refill/leases.hpp"

namespace nearside::refill {

class Sliding final : public core::Stage {
 public:
  Sliding(core::Proxy& proxy, const Leases& leases);

  core::Interests interest_in(const config::Rule& rule) const override;
  core::Step run(core::Client& client, const command::Call& call, core::Next next) override;
  bool needs_whole(const command::Call& call) const override { return hides_keys(call); }

 private:
  using Reader = std::pair<std::shared_ptr<upstream::Identity>, int>;

  void note_reads(const core::Client& client, const command::Keys& keys);
  void forget(const upstream::Identity& identity, int database,
              std::string_view key);  // its TTL may be new

  void flush();
  net::Async<> renew(core::Job& job, const std::vector<std::string>& keys);

  core::Proxy& proxy_;
  const Leases& leases_;
  Counter renewals_;
  absl::flat_hash_map<std::uint64_t, Time> quiet_until_;
  std::map<Reader, std::vector<std::string>> due_;
  std::size_t waiting_bytes_ = 0;
  net::Timer timer_;
  core::Jobs jobs_;
};

}  // namespace nearside::refill
