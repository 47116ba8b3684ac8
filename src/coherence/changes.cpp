#include "nearside/coherence/changes.hpp"

namespace nearside::core {
namespace {

bool affects_user(const command::Call& call, std::string_view user) {
  const std::string_view name = call.spec->name;
  if (name == "acl|setuser") return call.args[2] == user;
  if (name == "acl|deluser") return std::ranges::count(call.args.subspan(2), user) > 0;
  return call.kind != command::Kind::config_set || user == "default";
}

}  // namespace

bool Changes::begin_write(std::string_view key, std::uint64_t hash, upstream::Identity& writer) {
  if (filters_.is_on()) filters_.add(key, hash);
  cache::Store& store = coherence_.store();
  const bool is_cached = store.has_key(key, hash);
  if (is_cached && (writer.is_configured() || writer.was_known_to_own(key))) {
    coherence_.begin_write(key, hash);
    return true;
  }
  coherence_.claim(hash);
  if (!is_cached) return true;
  writer.for_each_lane([&](const upstream::Lane& lane) {
    store.erase_key(key, hash, lane.scope(), cache::Absence::invalidated);
  });
  return false;
}

void Changes::on_access_command(const command::Call& call) {
  for (const auto& identity : identities_.all()) {
    if (!affects_user(call, identity->user())) continue;
    coherence_.spoil_fetches();
    for (const cache::Scope scope : identity->scopes()) coherence_.invalidate_all(scope);
    identity->doubt_access();
  }
  if (affects_user(call, "default")) identities_.renew_if_anonymous(read_clock());
}

// Lookups already pass those slots' entries and filters over. This frees their memory.
void Changes::on_slots_moved() {
  coherence_.store().request_sweep();
  filters_.rebuild("slots have moved");
}

void Changes::on_invalidate(std::string_view key, cache::Scope lane) {
  ++invalidations_;
  coherence_.invalidate(key);
  key_watches_.on_invalidate(key, lane);
}

void Changes::on_invalidate_all(cache::Scope scope) {
  coherence_.invalidate_all(scope);
  key_watches_.on_invalidate_all(scope);
}

void Changes::on_access_change(const upstream::Lane& lane) {
  coherence_.invalidate_all(lane.scope());
  identities_.forget_replies();
  if (!lane.connection().login().credentials)
    identities_.renew_if_anonymous(lane.connection().is_open() ? lane.connection().confirmed()
                                                               : read_clock());
}

upstream::Connection* Changes::find_inspector(upstream::Node& node) {
  upstream::Connection* found = nullptr;
  identities_.initial()->for_each_lane([&](upstream::Lane& lane) {
    upstream::Connection& connection = lane.connection();
    if (&lane.node() == &node && lane.knows_access() && connection.is_open() && !lane.is_passed())
      found = &connection;
  });
  return found;
}

void Changes::on_role(upstream::Node& node, bool is_replica) {
  topology_.on_role(node, is_replica);
}

}  // namespace nearside::core
