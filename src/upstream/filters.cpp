#include "nearside/upstream/filters.hpp"

#include <fmt/format.h>

#include "nearside/base/text.hpp"

namespace nearside::upstream {

using namespace std::chrono_literals;

Filters::Filters(Topology& topology, const Identities& identities, WritesInFlight writes)
    : topology_(topology),
      identities_(identities),
      writes_in_flight_(std::move(writes)),
      plan_(topology.environment().settings.rules),
      timer_(topology.environment().loop, [this] { on_tick(); }) {
  if (is_on()) timer_.start(0s);
}

void Filters::add(std::string_view key, std::uint64_t hash) {
  const auto filter = plan_.filter_for(key);
  if (NodeFilters* filters = filter ? find(topology_.slot_for(key)) : nullptr)
    filters->add(*filter, hash);
}

bool Filters::excludes(std::string_view key, Slot slot, Time barrier) {
  const auto filter = plan_.filter_for(key);
  NodeFilters* filters = filter ? find(slot) : nullptr;
  if (filters == nullptr || topology_.moved_since(slot, filters->scanned_from())) return false;
  // A node does not hear of keys that are created in a slot that it is moving away. Nor does a scan
  // find those that have left, so the node must have confirmed its slots after the scan too.
  Node& owner = topology_.primary(slot);
  owner.absence_needed = recent_time();
  if (topology_.is_cluster() &&
      owner.slots_confirmed < std::max({barrier, owner.doubted, filters->live_since()}))
    return false;
  return filters->excludes(*filter, hash_bytes(key), barrier);
}

void Filters::note_absent(std::string_view key, Slot slot) {
  const auto filter = plan_.filter_for(key);
  if (NodeFilters* filters = filter ? find(slot) : nullptr)
    filters->note_absent(*filter, hash_bytes(key));
}

// A filter from a later scan need not have a key that was deleted again.
bool Filters::has_missed(std::string_view key, Slot slot, Time from, Time to) {
  const NodeFilters* filters = find(slot);
  return filters != nullptr && filters->live_since() < from && excludes(key, slot, to);
}

void Filters::rebuild(std::string_view reason) {
  for (auto& [node, filters] : by_node_) filters.rebuild(reason);
}

void Filters::on_new_rules() {
  by_node_.clear();
  plan_ = FilterPlan(topology_.environment().settings.rules);
  timer_.cancel();
  if (is_on()) timer_.start(0s);
}

Filters::Totals Filters::totals() const {
  Totals totals;
  for (const auto& [node, filters] : by_node_) {
    if (filters.is_ready()) ++totals.ready;
    totals.keys += filters.keys();
    totals.bytes += filters.memory();
  }
  return totals;
}

void Filters::on_tick() {
  const Time now = read_clock();
  timer_.start(is_ready() ? 100ms : 20ms);
  std::erase_if(by_node_, [](const auto& item) { return item.first->part != Node::Part::primary; });
  if (!topology_.is_ready()) return;
  const bool may_retry = now >= next_retry_;
  if (may_retry) next_retry_ = now + 30s;
  for (Node* node : topology_.primaries()) {
    Login login = identities_.initial()->login(Role::dedicated, 0, resp::Protocol::resp3);
    if (const auto found = by_node_.find(node);
        found != by_node_.end() && !found->second.refusal().empty()) {
      const Login refused = found->second.login();
      node->warn_once(fmt::format("no bloom filter as user '{}': {}", printable(refused.user()),
                                  found->second.refusal()));
      // With no login in the URL, that of a client who may do everything is borrowed.
      if (!login.credentials) login = identities_.find_unrestricted().value_or(refused);
      if (may_retry || login.credentials != refused.credentials) by_node_.erase(found);
    }
    by_node_.try_emplace(node, *node, login, plan_, topology_.primaries().size(), writes_in_flight_)
        .first->second.tick(now);
  }
}

NodeFilters* Filters::find(Slot slot) {
  if (by_node_.empty()) return nullptr;
  const auto found = by_node_.find(&topology_.primary(slot));
  return found == by_node_.end() ? nullptr : &found->second;
}

}  // namespace nearside::upstream
