// One user of Redis, with the connections that all clients who have logged in as that user share.
#pragma once

#include <map>
#include <memory>

#include "nearside/connection/account.hpp"
#include "nearside/upstream/lane.hpp"

namespace nearside::upstream {

class Identity {
 public:
  Identity(const Environment& environment, LaneEvents& events, Login login)
      : environment_(environment), events_(events), login_(std::move(login)) {
    login_.account = std::make_shared<Account>(login_.credentials);
  }

  ~Identity();

  std::uint32_t id() const { return id_; }
  // The same for all identities of one user, earlier and later ones too.
  std::uint64_t user_hash() const { return user_hash_; }
  Login login(Role role, int database, resp::Protocol protocol) const;
  std::string user() const { return login_.user(); }
  std::string given_user() const { return login_.given_user(); }
  bool is_anonymous() const { return !login_.credentials; }
  bool is_configured() const { return login_.configured; }  // its login is that of upstream.url
  Account& account() const { return *login_.account; }
  // Each client holds one of these, so that they can be counted.
  std::shared_ptr<const void> presence() const { return presence_; }
  std::size_t clients() const { return static_cast<std::size_t>(presence_.use_count() - 1); }

  // Redis must have accepted the database number.
  Lane& lane(Node& node, int database, LaneUse use = LaneUse::main) {
    const std::uint64_t wanted = key(node, database, use);
    Recent& recent = recent_[node.id() % recent_.size()];
    if (recent.lane == nullptr || recent.key != wanted)
      recent = {wanted, &find_lane(node, database, use)};
    return *recent.lane;
  }
  // The lane that a command should take now: the main one, unless that is being passed.
  LaneUse use_for(Node& node, int database, bool reads) {
    if (!lane(node, database).is_passed()) return LaneUse::main;
    const LaneUse other = reads ? LaneUse::relief : LaneUse::overflow;
    const Connection& connection = find_lane(node, database, other).connection();
    return connection.is_open() || connection.was_told_to_wait() ? other : LaneUse::main;
  }
  template <typename Visit>
  void for_each_lane(Visit visit) {
    for (auto& [key, lane] : lanes_) visit(lane);
  }
  std::vector<const Lane*> lanes(int database) const;
  std::vector<const Lane*> lanes() const;
  std::set<cache::Scope> scopes() const;  // of those
  bool may_have_entries() const { return !lanes_.empty() || !local_scopes_->empty(); }
  bool is_unused() const { return lanes_.empty() && controls_.empty(); }
  bool sees_all_keys() const;
  bool is_unrestricted() const;  // as far as commands go
  bool was_accepted() const;
  bool has_open_lane() const;
  bool was_known_to_own(
      std::string_view key) const;  // any command on it, by every node's last word
  bool is_locked_out() const;       // it has no login, and Redis last said that one is needed

  // For values that exist only in this process.
  cache::Scope local_scope(int database);
  std::optional<cache::Scope> find_local_scope(int database) const;
  void drop_local_values();
  void share_local_values(const Identity& other) { local_scopes_ = other.local_scopes_; }

  // Carries questions about a connection, so that they pass a stalled lane.
  Connection& control(Node& node);

  // What Redis last said to a command that depends only on this user's rights, such as SELECT 1. A
  // recall is empty if that is not known.
  void remember(const std::string& request, std::string_view reply);
  // While Redis still answers on the lane, and has not been seen to change.
  std::string_view recall(const std::string& request, const Lane& lane, Time now) const;
  // So that a client can still connect while stale_if_error serves.
  std::string_view recall_in_outage(const std::string& request) const;
  // Whether Redis would run the command, named in lower case, for this user just now.
  bool is_allowed(const std::string& command, const Lane& lane, Time now) const {
    return lane.is_unrestricted() ? lane.is_fresh(now) : !recall(command, lane, now).empty();
  }
  void forget_replies() { remembered_.clear(); }

  // For the anonymous one: by when the default user had changed, so that new clients get another.
  Time replaced() const { return replaced_; }
  void note_replaced(Time changed_by) { replaced_ = changed_by; }

  void doubt_access();
  Time access_doubted() const { return access_doubted_; }
  void close(const std::string& cause);
  void drop_unwanted_connections();
  void keep_alive(Time now);

 private:
  struct Recent {
    std::uint64_t key = 0;
    Lane* lane = nullptr;
  };

  static std::uint64_t key(const Node& node, int database, LaneUse use) {
    return std::uint64_t{node.id()} << 34 | static_cast<std::uint64_t>(database) << 2 |
           static_cast<std::uint64_t>(use);
  }
  Lane& find_lane(Node& node, int database, LaneUse use);
  void relieve(Lane& main);

  const Environment& environment_;
  std::uint32_t id_ = environment_.next_id();
  Time replaced_ = never;
  Time access_doubted_ = long_ago;
  LaneEvents& events_;
  Login login_;
  std::uint64_t user_hash_ = hash_bytes(is_anonymous() ? "" : user());
  std::shared_ptr<const void> presence_ = std::make_shared<char>();
  std::map<Node*, Connection, ById> controls_;
  std::map<std::uint64_t, Lane> lanes_;
  std::array<Recent, 8> recent_;                    // spares most requests the lookup
  using LocalScopes = std::map<int, cache::Scope>;  // by database
  std::shared_ptr<LocalScopes> local_scopes_ = std::make_shared<LocalScopes>();
  std::map<std::string, std::pair<std::string, Time>> remembered_;
};

}  // namespace nearside::upstream
