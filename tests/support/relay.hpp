// Stands between Nearside and a real Redis, to force an ordering or a fault.
#pragma once

#include <atomic>
#include <list>
#include <mutex>
#include <thread>

#include "support/servers.hpp"

namespace nearside::test {

class Relay {
 public:
  explicit Relay(int redis_port);
  Relay(const Relay&) = delete;
  Relay& operator=(const Relay&) = delete;
  ~Relay();

  std::string url() const { return "redis://" + net::local_address(listener_.get()).to_string(); }

  // Keeps back all that Redis sends on lanes, as a slow or silently dead link would. Lanes that
  // connect later are let through.
  void hold_lanes();
  void hold_feeds();  // the same for the bloom filter's feeds
  void release();
  void cut_lanes();
  // Lets a held connection's bytes through as far as this text, and cuts it there. False if no
  // connection holds the text yet.
  bool cut_after(const std::string& text);

  std::string sent_on_lanes();  // by Nearside, so far
  std::string held();

 private:
  struct Pair {
    net::Descriptor near;
    net::Descriptor far;
    std::string sent = {};
    std::string held = {};
    bool is_lane = false;
    bool is_feed = false;
    bool is_held = false;
  };

  void run();
  static void pump(Pair& pair);

  int redis_port_;
  net::Descriptor listener_ = listen_on_loopback();
  std::mutex mutex_;
  std::list<Pair> pairs_;
  std::atomic<bool> stopping_ = false;
  std::thread thread_;
};

struct RelayedStack {
  explicit RelayedStack(const Strings& settings = {})
      : relay(redis.port()), nearside(relay.url(), settings), client(nearside.connect()) {}

  Redis redis;
  Relay relay;
  Nearside nearside;
  Conn client;
};

}  // namespace nearside::test
