// Keeps bloom filters for every primary, as the topology changes.
#pragma once

#include "nearside/upstream/identities.hpp"
#include "nearside/upstream/node_filters.hpp"

namespace nearside::upstream {

class Filters {
 public:
  Filters(Topology& topology, const Identities& identities, WritesInFlight writes);

  bool is_on() const { return !plan_.filters().empty(); }

  void add(std::string_view key, std::uint64_t hash);  // an own write is about to be sent
  // True only if the key did not exist at `barrier`, or at some later time.
  bool excludes(std::string_view key, Slot slot, Time barrier);
  void note_absent(std::string_view key, Slot slot);  // Redis has said so
  // The key existed at some time from `from` to `to`. True if the filter should know by now, and
  // does not.
  bool has_missed(std::string_view key, Slot slot, Time from, Time to);
  void rebuild(std::string_view reason);
  void on_new_rules();  // it starts again

  struct Totals {
    std::size_t ready = 0;  // primaries
    std::size_t keys = 0;
    std::size_t bytes = 0;
  };
  Totals totals() const;
  bool is_ready() const {
    return topology_.is_ready() && totals().ready == topology_.primaries().size();
  }

 private:
  void on_tick();
  NodeFilters* find(Slot slot);

  Topology& topology_;
  const Identities& identities_;
  WritesInFlight writes_in_flight_;
  FilterPlan plan_;
  std::map<Node*, NodeFilters, ById> by_node_;
  Time next_retry_ = long_ago;
  net::Timer timer_;
};

}  // namespace nearside::upstream
