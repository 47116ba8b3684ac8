// sliding_ttl: gathers the keys that are read, and renews their TTLs in batches. A renewal is a
// write, so each key gets one only when a twentieth of its time has gone, and is fetched anew in
// the same batch.
#pragma once

#include <map>

#include <absl/container/flat_hash_map.h>

#include "nearside/command/call.hpp"
#include "nearside/proxy/jobs.hpp"

namespace nearside::refill {

class Sliding {
 public:
  Sliding(proxy::Proxy& proxy, proxy::Jobs& jobs);

  void note_reads(const proxy::Client& client, const command::Keys& keys);
  void forget(const upstream::Identity& identity, int database,
              std::string_view key);  // its TTL may be new

 private:
  using Reader = std::pair<std::shared_ptr<upstream::Identity>, int>;

  void flush();
  net::Async<> renew(proxy::Agent& agent, const std::vector<std::string>& keys);

  proxy::Proxy& proxy_;
  proxy::Jobs& jobs_;
  absl::flat_hash_map<std::uint64_t, Time> quiet_until_;
  std::map<Reader, std::vector<std::string>> due_;
  std::size_t waiting_bytes_ = 0;
  net::Timer timer_;
};

}  // namespace nearside::refill
