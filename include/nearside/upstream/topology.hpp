// Which node serves which key. A single server, with or without Sentinel, owns all slots.
#pragma once

#include <map>

#include "nearside/connection/node.hpp"
#include "nearside/upstream/layout.hpp"

namespace nearside::upstream {

enum class Recheck : std::uint8_t { under_way, overdue, impossible };

// Keeps the topology up to date.
class Monitor {
 public:
  virtual ~Monitor() = default;
  virtual void refresh(Node* ask) = 0;  // soon, and if possible from that node
  virtual void on_disowned(Node& /*node*/) {}
  virtual void offer_login(const Login& /*login*/) {}
  virtual void on_role(Node& /*node*/, bool /*is_replica*/) {}
  virtual void on_read_only(Node& /*node*/) { refresh(nullptr); }
  virtual bool is_looking() const { return false; }
  virtual Recheck recheck(Node& /*node*/) { return Recheck::impossible; }
  virtual void start_slot_watch(Node& /*node*/) {}
};

class Topology final : public NodeEvents {
 public:
  enum class Mode : std::uint8_t { unknown, standalone, sentinel, cluster };

  // `slots_moved` is called a little after slots have changed hands, once for many changes.
  Topology(net::Loop& loop, const config::Settings& settings, memory::Budget& budget,
           std::function<void()> slots_moved);
  Topology(const Topology&) = delete;
  Topology& operator=(const Topology&) = delete;
  ~Topology();

  Mode mode() const { return mode_; }
  bool is_cluster() const { return mode_ == Mode::cluster; }
  const Environment& environment() const { return environment_; }

  void set_tls(std::optional<net::TlsContext> tls) { environment_.tls = std::move(tls); }

  void set_spares(Spares* spares) { environment_.spares = spares; }

  // Until it is ready, commands must wait. The task runs when that may have changed.
  bool is_ready() const { return ready_; }
  void wait(net::Task& task) { waiting_.add(task); }
  // A lone server has turned out to be a replica, and Nearside is finding out where its address
  // leads
  // now. The task that is given to wait() runs when it knows.
  bool is_looking_for_primary() const { return monitor_ && monitor_->is_looking(); }
  bool lacks_primary() const {
    return lacks_primary_;
  }  // it leads to a replica, and writes are wanted
  bool is_unreachable() const;  // it is not ready, and a try to find out has failed
  const std::vector<Node*>& seeds() const { return seeds_; }
  // Why it is not ready, if a try to find out has failed since then.
  std::optional<Failure> failure_since(Time then) const;

  Slot slot_for(std::string_view key) const { return is_cluster() ? slot_of(key) : Slot{0}; }
  Node& primary(Slot slot) const { return slot == no_slot ? home() : *owners_[index(slot)]; }
  // The one to read a key from: the same each time, so that it is cached once. Null for the
  // primary.
  Node* replica(config::ReadFrom read_from, Slot slot, std::uint64_t key_hash) const;
  // Compares the round trips of the slot's nodes, once a second. True if it has just done so.
  bool choose_nearest(Slot slot, Time now) const;
  // For commands without a key. All clients get the same one, so that PUBLISH counts them.
  Node& home() const;

  const std::vector<Node*>& primaries() const { return primaries_; }  // by their lowest slot
  Slot lowest_slot(const Node& node) const;
  bool knows_all_primaries() const { return complete_; }
  std::vector<Node*> nodes() const;
  Node* node_at(const config::Address& address);  // null if there are too many

  // It changes whenever a key's way to Redis may have.
  std::uint32_t epoch() const { return epoch_; }
  bool has_moves_since(Time then) const { return then <= last_move_; }
  // Whether the slot has changed hands, or begun to, since then.
  bool moved_since(Slot slot, Time then) const {
    return has_moves_since(then) && then <= moved_[index(slot)];
  }
  bool has_new_owners_since(Time then) const { return then <= last_new_owner_; }  // of any slot

  // Takes note of a MOVED or an ASK, and gives the node that it names; null if there are too many.
  Node* follow(const Redirect& redirect, Node& from);
  Node* find_primary(const config::Address& address,
                     const Node& from) const;  // that a redirect names
  void on_disowned(Node& node);  // it has said that it is not the primary that we took it for
  void on_role(Node& node, bool is_replica);
  void refresh();

  // Asks a primary that has not been watched lately which slots it has. Its `awaiting_slots` is
  // woken
  // when that is no longer under way.
  Recheck recheck(Node& node) const { return monitor_->recheck(node); }
  // For a slot that has entries. See SlotWatch.
  void watch_slot(Slot slot) const;
  bool is_quiet(Time now) const {
    return std::ranges::all_of(nodes_,
                               [&](const auto& item) { return item.second->is_quiet(now); });
  }

  // For monitors.
  void set_layout(const Layout& layout);
  void confirm_slots(Node& node, const std::bitset<slot_count>& settled, Time asked);
  void on_slot_lost(Slot slot, Node& node);
  void set_ready(bool ready);
  void set_lacks_primary(bool lacks) { lacks_primary_ = lacks; }
  void set_failure(Failure failure);
  void forget_spare_nodes();

 private:
  void on_lane_open(Node& node, const Login& login, const ServerFacts& facts) override;
  void on_trouble(Node& node) override;
  void on_read_only(Node& node) override;
  std::size_t index(Slot slot) const { return static_cast<std::size_t>(slot); }
  void on_moved(Slot slot, Node& from, Node& to);
  void set_owner(Slot slot, Node& node);
  void note_move(Slot slot);
  void list_primaries();

  Environment environment_;
  Mode mode_ = Mode::unknown;
  bool ready_ = false;
  bool complete_ = false;
  bool lacks_primary_ = false;
  std::map<config::Address, std::shared_ptr<Node>> nodes_;
  std::vector<Node*> seeds_;
  std::vector<Node*> primaries_;
  std::vector<Node*> owners_;  // by slot; just one without a Cluster
  std::vector<Time> moved_;    // likewise
  Time last_move_ = long_ago;
  Time last_new_owner_ = long_ago;
  std::uint32_t epoch_ = 0;
  Failure failure_;
  Time failed_ = long_ago;
  net::WaitList waiting_;
  net::Timer moves_timer_;
  std::unique_ptr<Monitor> monitor_;
};

}  // namespace nearside::upstream
