// Redis does not see hits, so under an LRU or LFU policy it would evict the hottest keys first.
// This sends it TOUCH for a random sample of them, and only while it is set to evict in that way.
#pragma once

#include <map>

#include "nearside/upstream/identities.hpp"

namespace nearside::core {

class Toucher {
 public:
  Toucher(const upstream::Identities& identities, const upstream::Topology& topology);

  void note_hit(const cache::Entry& entry) {
    if (--until_sample_ == 0) sample(entry);
  }

 private:
  static constexpr std::uint32_t least_gap = 10;

  void sample(const cache::Entry& entry);
  void flush();
  void touch(upstream::Lane& lane, const std::vector<std::string>& keys) const;

  const upstream::Identities& identities_;
  const upstream::Topology& topology_;
  std::map<cache::Scope, std::vector<std::string>> keys_;
  std::size_t samples_ = 0;        // since the last flush
  std::uint32_t gap_ = least_gap;  // between samples, at least
  std::uint32_t until_sample_ = least_gap;
  net::Timer timer_;
};

}  // namespace nearside::core
