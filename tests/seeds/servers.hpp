// The Redis side of a run: one server, Sentinel or a Cluster, each real and in lockstep.
#pragma once

#include <deque>

#include "nearside/upstream/slot.hpp"
#include "seeds/peer.hpp"
#include "simulator/server.hpp"

namespace nearside::seeds {

// The users beside the default one. Each starts with the password "0", and may read hot: keys.
inline constexpr std::array<std::string_view, 2> guests{"ann", "bob"};

class Node {
 public:
  Node(const Plan& plan, std::size_t index, bool is_sentinel);

  void start(const Strings& more_options = {});
  bool is_running() const { return server_ && !server_->has_exited(); }
  sim::Server& process() const { return *server_; }
  const config::Address& address() const { return address_; }
  std::string port() const { return std::to_string(address_.port); }
  std::string id() const;  // in a Cluster
  void write_file(const std::string& name, const std::string& text) { files_.write(name, text); }

  // On a connection that it opens anew if need be.
  std::string operator()(const Strings& command);
  bool reports(std::string_view text) { return has_text((*this)({"INFO", "replication"}), text); }

  // For some seconds after it has won a Cluster's election, Redis counts those votes again.
  bool has_won_election = false;

 private:
  const Plan& plan_;
  std::size_t index_;
  bool is_sentinel_;
  config::Address address_;
  test::TempDir files_;
  std::unique_ptr<sim::Server> server_;
  std::size_t starts_ = 0;
  Peer admin_;
};

class Servers {
 public:
  struct Shard {
    Node* primary;
    Node* replica = nullptr;
  };

  explicit Servers(const Plan& plan);  // it returns when they are ready

  std::string url() const;
  std::deque<Node>& nodes() { return nodes_; }
  std::deque<Node>& sentinels() { return sentinels_; }
  std::vector<Shard>& shards() { return shards_; }
  std::size_t shard_of(upstream::Slot slot) const;
  Node& owner_of(std::string_view key) {
    return *shards_[shard_of(upstream::slot_of(key))].primary;
  }
  bool note_import(upstream::Slot slot, std::size_t shard) {
    return imports_.emplace(slot, shard).second;
  }  // false the second time
  void note_move(upstream::Slot slot, std::size_t shard) { moved_[slot] = shard; }
  void lead_to(const Node& node) const;  // the address of one server

  // Waits until all nodes agree and the replicas follow, and notes who is primary.
  void await_calm();

 private:
  void describe_cluster();
  void start_sentinels();
  bool is_calm(Shard& shard);

  const Plan& plan_;
  std::deque<Node> nodes_;
  std::deque<Node> sentinels_;
  std::vector<Shard> shards_;
  std::map<upstream::Slot, std::size_t> moved_;
  std::set<std::pair<upstream::Slot, std::size_t>> imports_;
  config::Address balancer_{"127.0.0.1", 6379};
};

// Throws, naming what it waited for, if that does not come about in two simulated minutes.
void await(std::string_view what, const std::function<bool()>& condition);

}  // namespace nearside::seeds
