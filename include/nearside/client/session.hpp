// What Redis would remember about a client's connection.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "nearside/base/charge.hpp"
#include "nearside/base/clock.hpp"
#include "nearside/base/version.hpp"
#include "nearside/client/attachments.hpp"
#include "nearside/command/spec.hpp"
#include "nearside/insight/owner.hpp"
#include "nearside/upstream/identity.hpp"
#include "nearside/upstream/slot.hpp"

namespace nearside::core {

inline constexpr upstream::Slot several_slots = -2;

// The commands between MULTI and EXEC, in front of a Cluster.
struct HeldTransaction {
  upstream::Slot slot = upstream::no_slot;
  std::string bytes = {};
  std::vector<resp::Shape> shapes = {};
  std::vector<upstream::Slot> slots = {};  // of each command
  command::Flags flags = 0;
  bool is_doomed = false;
  Charge charge = Charge();

  void doom() { is_doomed = true; }
  void add(std::string_view request, upstream::Slot its_slot, resp::Shape shape,
           command::Flags its_flags) {
    if (its_slot != upstream::no_slot)
      slot = slot == upstream::no_slot || slot == its_slot ? its_slot : several_slots;
    slots.push_back(its_slot);
    bytes += request;
    charge.set(bytes.capacity());
    shapes.push_back(shape);
    flags |= its_flags;
  }
};

class Session {
 public:
  Session(std::shared_ptr<upstream::Identity> identity, int database, bool has_passed)
      : identity_(std::move(identity)),
        presence_(identity_->presence()),
        database_(database),
        has_passed_(has_passed) {}

  const std::shared_ptr<upstream::Identity>& identity() const { return identity_; }
  // The client's own, which may differ from those that its identity's connections use. Or null.
  const config::Credentials* credentials() const { return credentials_.get(); }
  void log_in(std::shared_ptr<upstream::Identity> identity, config::Credentials credentials) {
    identity_ = std::move(identity);
    presence_ = identity_->presence();
    credentials_ = std::make_unique<config::Credentials>(std::move(credentials));
  }
  // It has no login, and came when Redis had not lately said that it needs none.
  bool is_doubted() const { return is_doubted_; }
  void set_doubted(bool is_doubted) { is_doubted_ = is_doubted; }
  // False until the client has given auth.password.
  bool has_passed() const { return has_passed_; }
  void pass() { has_passed_ = true; }

  insight::Owner owner() const { return {identity_->user_hash(), database_}; }
  int database() const { return database_; }
  void select(int database) { database_ = database; }
  resp::Protocol protocol() const { return protocol_; }
  void speak(resp::Protocol protocol) { protocol_ = protocol; }

  // CLIENT REPLY.
  bool is_muted() const { return replies_off_ || skips_reply_; }
  bool skips_reply() const { return skips_reply_; }
  void set_replies_off(bool off) { replies_off_ = off; }
  void set_skips_reply(bool skips) { skips_reply_ = skips; }

  // CLIENT NO-TOUCH.
  bool touches() const { return touches_; }
  void set_touches(bool touches) { touches_ = touches; }

  // CLIENT CAPA redirect.
  bool wants_redirects() const { return wants_redirects_; }
  void want_redirects() { wants_redirects_ = true; }

  // CLIENT TRACKING's target, if it is a client of this process; otherwise 0.
  std::int64_t redirect() const { return redirect_; }
  void redirect_to(std::int64_t client_id) { redirect_ = client_id; }

  // CLIENT TRACKING in front of a Cluster. All its commands then take dedicated connections.
  bool is_tracking() const { return is_tracking_; }
  void set_tracking(bool is_tracking) { is_tracking_ = is_tracking; }
  // The "yes" or "no" of a CLIENT CACHING, and how many commands have ended since it began.
  std::string_view caching() const { return caching_; }
  int caching_age() const { return caching_age_; }
  void set_caching(bool yes) {
    caching_ = yes ? "yes" : "no";
    caching_age_ = 0;
  }
  void end_command() {
    skips_reply_ = false;
    if (!caching_.empty() && !transaction_ && ++caching_age_ > 2) caching_ = {};
  }

  // For CLIENT LIST.
  std::string_view last_command() const { return last_command_; }
  void note_command(std::string_view name) { last_command_ = name; }
  const std::string& name() const { return name_; }
  void set_name(std::string name) { name_ = std::move(name); }
  const std::string& library_name() const { return library_name_; }
  void set_library_name(std::string name) { library_name_ = std::move(name); }
  const std::string& library_version() const { return library_version_; }
  void set_library_version(std::string version) { library_version_ = std::move(version); }

  // In front of a Cluster. With one server, a dedicated connection holds this state.
  upstream::Slot watched() const { return watched_; }
  Time watched_since() const { return watched_since_; }
  void watch(upstream::Slot slot, Time since) {
    watched_ = slot;
    watched_since_ = since;
  }
  void unwatch() { watched_ = upstream::no_slot; }
  HeldTransaction* transaction() const { return transaction_.get(); }
  void begin_transaction() {
    transaction_ = std::make_unique<HeldTransaction>(HeldTransaction{watched_});
  }

  // State that lasts as long as the open transaction, however that ends.
  Attachments& of_transaction() { return of_transaction_; }
  void end_transaction() {
    transaction_.reset();
    of_transaction_.clear();
    unwatch();
  }

 private:
  std::shared_ptr<upstream::Identity> identity_;
  std::shared_ptr<const void> presence_;
  std::unique_ptr<const config::Credentials> credentials_;
  int database_;
  resp::Protocol protocol_ = resp::Protocol::resp2;
  bool has_passed_;
  bool is_doubted_ = false;
  bool touches_ = true;
  bool wants_redirects_ = false;
  bool replies_off_ = false;
  bool skips_reply_ = false;
  bool is_tracking_ = false;
  int caching_age_ = 0;
  std::string_view caching_;
  std::int64_t redirect_ = 0;
  std::string_view last_command_ = "NULL";
  std::string name_;
  std::string library_name_;
  std::string library_version_;
  upstream::Slot watched_ = upstream::no_slot;
  Time watched_since_ = long_ago;
  std::unique_ptr<HeldTransaction> transaction_;
  Attachments of_transaction_;
};

}  // namespace nearside::core
