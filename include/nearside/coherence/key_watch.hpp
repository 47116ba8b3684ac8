// Tells of the first change to a key that Redis announces after a tracked read of it.
#pragma once

#include <functional>

#include <absl/container/node_hash_map.h>
#include <boost/intrusive/list.hpp>

#include "nearside/cache/entry.hpp"

namespace nearside::core {

class KeyWatches;

// It also fires if its lane's tracking is lost. Destroying it cancels it.
class KeyWatch : public boost::intrusive::list_base_hook<> {
 public:
  // `changed` must not destroy a watch.
  KeyWatch(KeyWatches& all, std::string_view key, std::function<void()> changed)
      : all_(all), hash_(hash_bytes(key)), changed_(std::move(changed)) {}
  KeyWatch(const KeyWatch&) = delete;
  KeyWatch& operator=(const KeyWatch&) = delete;
  ~KeyWatch() { disarm(); }

  void arm(cache::Scope lane);  // as the read's reply comes in, so that earlier news is left out

 private:
  friend class KeyWatches;
  void disarm();

  KeyWatches& all_;
  std::uint64_t hash_;
  cache::Scope lane_ = 0;
  std::function<void()> changed_;
};

class KeyWatches {
 public:
  void on_invalidate(std::string_view key, cache::Scope lane) {
    if (!by_hash_.empty()) fire(hash_bytes(key), lane);
  }
  void on_invalidate_all(cache::Scope lane);

 private:
  friend class KeyWatch;
  void fire(std::uint64_t hash, cache::Scope lane);

  absl::node_hash_map<std::uint64_t, boost::intrusive::list<KeyWatch>> by_hash_;
};

}  // namespace nearside::core
