// Real Clusters and Sentinel sets.
#pragma once

#include <deque>

#include "support/servers.hpp"

namespace nearside::test {

// Three keys, one on each primary of a new Cluster, in the primaries' order.
inline const Strings shard_keys{"b", "c", "a"};

class Cluster {
 public:
  // Nodes 0 to 2 are the primaries. With replicas, node i + 3 follows node i.
  explicit Cluster(bool with_replicas = false, Strings options = {});

  Redis& operator[](std::size_t index) { return nodes_[index]; }
  std::size_t size() const { return nodes_.size(); }
  std::size_t add_node();  // a primary without slots

  std::size_t owner_of(const std::string& key, std::size_t asked = 0);
  long long calls(const std::string& command);  // on all nodes

  // The steps of moving a key's slot, as redis-cli takes them.
  void begin_move(const std::string& key, std::size_t from, std::size_t to);
  void move_key(const std::string& key, std::size_t from, std::size_t to);
  void finish_move(const std::string& key, std::size_t from, std::size_t to);
  void move_slot(const std::string& key, std::size_t from, std::size_t to);  // all steps at once

 private:
  void start_node();
  void meet(std::size_t index);
  void await_agreement();
  std::string id(std::size_t index) { return nodes_[index].direct().text("CLUSTER MYID"); }

  Strings options_;
  std::deque<Redis> nodes_;
};

// A primary named "main", a replica of it, and three sentinels.
struct SentinelSet {
  explicit SentinelSet(const std::string& sentinel_password = "");

  std::string url() const;
  int primary_port();  // as the first sentinel tells it

  Redis primary;
  Redis replica;
  TempDir directory;
  std::deque<Redis> sentinels;
};

// One of the three, for a test that must hold on each.
class Deployment {
 public:
  enum class Kind : std::uint8_t { standalone, sentinel, cluster };

  explicit Deployment(Kind kind);

  std::string url();
  std::vector<Redis*> primaries();
  std::string operator()(const std::string& line);  // straight to the owner of its second word
  long long keys();                                 // Nearside's own included

 private:
  std::optional<Redis> redis_;
  std::optional<SentinelSet> sentinels_;
  std::optional<Cluster> cluster_;
};

#define ON_ALL_TOPOLOGIES \
  GENERATE(Deployment::Kind::standalone, Deployment::Kind::sentinel, Deployment::Kind::cluster)
#define ON_SERVER_AND_CLUSTER GENERATE(Deployment::Kind::standalone, Deployment::Kind::cluster)

}  // namespace nearside::test
