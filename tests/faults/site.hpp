// A deployment of Redis behind faulty wires, three sidecars, and the faults that can befall them.
#pragma once

#include <random>

#include "faults/history.hpp"
#include "faults/origin.hpp"
#include "faults/wires.hpp"
#include "support/topologies.hpp"

namespace nearside::test {

enum class Fault : std::uint8_t {
  cut_link,
  freeze_link,
  delay_link,
  kill_sidecar,  // never the first, whose memory is watched
  freeze_sidecar,
  kill_primary,
  move_slot,
  demote,  // behind one address
  // These are gentle: a client that goes straight to Redis only waits, if it notices at all.
  pause_writes,
  stall,
  change_password,
  pass_output_limit,
  be_greedy,
};

class Site {
 public:
  static constexpr std::size_t sidecars = 3;

  struct Door {
    int via;
    config::Address address;
  };

  Site(Deployment::Kind kind, const std::string& consistency, const Sabotage& sabotage,
       bool has_all_features);

  // Any thread may call these five.
  bool has_all_features() const { return has_all_features_; }
  bool can_lose_writes() const { return sentinels_ || cluster_; }
  Door door(std::size_t sidecar);
  config::Address read_only_door() const { return read_only_->address(); }
  config::Address some_primary() const { return loopback(primary_port_); }

  // Returns when the fault is over. A move takes the slot of one of `busy_keys`.
  void suffer(Fault fault, std::mt19937& random, const Strings& busy_keys, History& history);

  std::string read_directly(const std::string& key);
  void flush();
  long long mismatches() const;  // that cache.verify has found, in sidecars that were killed too
  Nearside& sidecar(std::size_t index) { return *sidecars_[index]; }
  std::vector<Fault> possible_faults() const;
  static std::vector<Fault> gentle_faults();

 private:
  std::string url() const;
  void start_sidecar(std::size_t index);
  void put_sentinels_behind_wires();
  void disturb_link(Fault fault, std::mt19937& random);
  Failover fail_over(std::size_t victim);
  void move_slot(const std::string& key, std::mt19937& random);
  void demote();
  void suffer_gently(Fault fault, std::mt19937& random);
  std::vector<std::size_t> primaries();
  std::size_t owner_of(const std::string& key);
  void await_calm();
  void set_patience(int ms);

  std::deque<Redis> lone_servers_;  // each has taken over from the one before
  Redis* alone_ = nullptr;
  std::optional<SentinelSet> sentinels_;
  std::optional<Cluster> cluster_;
  std::vector<Redis*> nodes_;
  std::deque<Wires> wires_;  // for each node
  std::atomic<int> primary_port_ = 0;

  std::string consistency_;
  bool has_all_features_;
  TempDir disks_;
  Origin origin_;
  std::optional<Nearside> read_only_;  // a fourth sidecar, among all features
  std::mutex mutex_;
  std::array<std::unique_ptr<Nearside>, sidecars> sidecars_;
  std::array<Door, sidecars> doors_{};
  int processes_ = 0;
  long long mismatches_ = 0;  // of those that were killed
};

}  // namespace nearside::test
