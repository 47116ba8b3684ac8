// S3-FIFO (Yang et al., SOSP 2023). A new entry joins a small queue, a tenth of the cache. If it
// reaches the end without a hit it is evicted, so a scan cannot flush the rest; with a hit it moves
// to the main queue. There each hit buys one more round, up to three. A table of ghosts remembers
// what the small queue evicted, and an entry that returns goes straight to the main queue.
#pragma once

#include <array>
#include <vector>

#include <boost/intrusive/list.hpp>

#include "nearside/cache/policy.hpp"

namespace nearside::cache {

class S3Fifo final : public Policy {
 public:
  void on_insert(Entry& entry) override;
  void on_hit(Entry& entry) override;
  void on_erase(Entry& entry) override;
  Entry& choose_victim() override;
  std::size_t overhead() const override { return ghosts_.capacity() * sizeof(ghosts_[0]); }

 private:
  struct Queue {
    boost::intrusive::list<Entry> entries;
    std::size_t bytes = 0;
  };

  void push(Entry& entry, std::uint8_t queue);
  void remember(const Entry& entry);
  bool recall(const Entry& entry);

  std::array<Queue, 2> queues_;
  std::vector<std::uint32_t> ghosts_;  // fingerprints; a newer one overwrites an older
};

}  // namespace nearside::cache
