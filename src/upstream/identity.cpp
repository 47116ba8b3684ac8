#include "nearside/upstream/identity.hpp"

#include <algorithm>

#include "nearside/resp/reader.hpp"

namespace nearside::upstream {

Identity::~Identity() {
  if (local_scopes_.use_count() == 1) drop_local_values();
}

void Identity::drop_local_values() {
  for (const auto& [database, scope] : *local_scopes_) events_.on_invalidate_all(scope);
}

Login Identity::login(Role role, int database, resp::Protocol protocol) const {
  Login login = login_;
  login.credentials = account().credentials();
  login.role = role;
  login.database = database;
  login.protocol = protocol;
  return login;
}

Lane& Identity::find_lane(Node& node, int database, LaneUse use) {
  const auto found = lanes_.find(key(node, database, use));
  if (found != lanes_.end()) return found->second;
  Login lane_login = login(Role::lane, database, resp::Protocol::resp3);
  lane_login.reads_replica = use == LaneUse::replica;
  lane_login.is_optional = use == LaneUse::relief || use == LaneUse::overflow;
  lane_login.is_worth_a_spare = use == LaneUse::relief;
  std::function<void(Lane&)> on_stall;
  if (use == LaneUse::main) on_stall = [this](Lane& main) { relieve(main); };
  return lanes_
      .try_emplace(key(node, database, use), node, std::move(lane_login), events_,
                   std::move(on_stall))
      .first->second;
}

// If all of Redis is stalled, another lane would be no faster. So the main one is passed only when
// the relief lane has answered something that was sent well after it stalled.
void Identity::relieve(Lane& main) {
  Node& node = main.node();
  const int database = main.connection().login().database;
  Lane& relief = find_lane(node, database, LaneUse::relief);
  Lane& overflow = find_lane(node, database, LaneUse::overflow);
  for (Lane* other : {&relief, &overflow}) {
    other->note_need();
    if (node.is_available() &&
        read_clock() - other->connection().failed() > std::chrono::seconds(1))
      other->connection().connect();
  }
  // During a long script, Redis tells every other connection that it is busy.
  if (relief.connection().was_told_to_wait() &&
      relief.connection().failed() > main.connection().oldest_request()->sent)
    main.let_pass();
  if (!relief.connection().is_open()) return;
  const bool is_opening = !overflow.connection().is_open() && !overflow.connection().is_closed();
  if (!is_opening && relief.connection().confirmed() >
                         main.connection().oldest_request()->sent + node.stall_after()) {
    main.let_pass();
  } else if (relief.connection().is_idle()) {
    relief.ping();
  }
}

std::vector<const Lane*> Identity::lanes(int database) const {
  std::vector<const Lane*> found;
  for (const auto& [key, lane] : lanes_) {
    if (lane.connection().login().database == database) found.push_back(&lane);
  }
  return found;
}

std::vector<const Lane*> Identity::lanes() const {
  std::vector<const Lane*> all;
  all.reserve(lanes_.size());
  for (const auto& [key, lane] : lanes_) all.push_back(&lane);
  return all;
}

std::set<cache::Scope> Identity::scopes() const {
  std::set<cache::Scope> all;
  for (const auto& [key, lane] : lanes_) all.insert(lane.scope());
  return all;
}

bool Identity::sees_all_keys() const {
  return std::ranges::any_of(lanes_, [](const auto& item) {
    return item.second.sees_all_keys() && item.second.connection().is_open();
  });
}

bool Identity::is_unrestricted() const {
  return std::ranges::any_of(lanes_,
                             [](const auto& item) { return item.second.is_unrestricted(); });
}

bool Identity::was_accepted() const {
  return std::ranges::any_of(lanes_, [](const auto& item) { return item.second.was_accepted(); });
}

bool Identity::has_open_lane() const {
  return std::ranges::any_of(lanes_,
                             [](const auto& item) { return item.second.connection().is_open(); });
}

bool Identity::was_known_to_own(std::string_view key) const {
  return was_accepted() && std::ranges::all_of(lanes_, [&](const auto& item) {
           const Lane& lane = item.second;
           if (lane.connection().login().is_optional) return true;
           return !lane.was_refused() && (!lane.was_accepted() || lane.may_do_all_to(key));
         });
}

bool Identity::is_locked_out() const {
  return is_anonymous() && !was_accepted() &&
         std::ranges::any_of(lanes_, [](const auto& item) { return item.second.was_refused(); });
}

cache::Scope Identity::local_scope(int database) {
  cache::Scope& scope = (*local_scopes_)[database];
  if (scope == 0) scope = environment_.next_id() | cache::local_bit;
  return scope;
}

std::optional<cache::Scope> Identity::find_local_scope(int database) const {
  const auto found = local_scopes_->find(database);
  return found != local_scopes_->end() ? std::optional(found->second) : std::nullopt;
}

Connection& Identity::control(Node& node) {
  return controls_.try_emplace(&node, node, login_).first->second;
}

void Identity::remember(const std::string& request, std::string_view reply) {
  constexpr std::size_t most_remembered = 64;
  if (reply.starts_with("-NOAUTH")) {
    remembered_.clear();
  } else if (resp::is_error(reply) &&
             !to_lower(reply.substr(0, 24)).starts_with("-err unknown subcommand")) {
    remembered_.erase(request);
  } else {
    // With a token for each client, logins would soon fill it.
    if (remembered_.size() >= most_remembered && !remembered_.contains(request))
      remembered_.erase(std::ranges::min_element(
          remembered_, {}, [](const auto& item) { return item.second.second; }));
    remembered_[request] = {std::string(reply), read_clock()};
  }
}

std::string_view Identity::recall(const std::string& request, const Lane& lane, Time now) const {
  constexpr Duration longest_trusted =
      std::chrono::minutes(1);  // if the lane cannot ask for the user's rights
  const auto found = remembered_.find(request);
  if (found == remembered_.end() || !lane.is_fresh(now)) return {};
  const auto& [reply, given] = found->second;
  return given >= lane.tracking_since() && now - given < longest_trusted ? std::string_view(reply)
                                                                         : "";
}

std::string_view Identity::recall_in_outage(const std::string& request) const {
  if (account().is_retired() || account().is_refused()) return {};
  // An open lane would carry the client's commands to Redis without its login being checked.
  if (has_open_lane()) return {};
  const auto found = remembered_.find(request);
  return found == remembered_.end() ? std::string_view() : found->second.first;
}

void Identity::doubt_access() {
  access_doubted_ = read_clock();
  remembered_.clear();
  for (auto& [key, lane] : lanes_) lane.doubt_access();
}

void Identity::close(const std::string& cause) {
  for (auto& [node, control] : controls_) control.close(cause);
  for (auto& [key, lane] : lanes_) lane.close(cause);
  local_scopes_->clear();
}

void Identity::keep_alive(Time now) {
  for (auto& [node, control] : controls_) control.keep_alive(now);
}

void Identity::drop_unwanted_connections() {
  std::erase_if(lanes_, [](const auto& item) {
    return !item.second.is_wanted() && item.second.connection().is_idle();
  });
  recent_ = {};
  std::erase_if(controls_, [](const auto& item) {
    return item.first->part != Node::Part::primary && item.second.is_idle();
  });
}

}  // namespace nearside::upstream
