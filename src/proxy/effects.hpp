// What a forwarded command means for the cache, from when it is sent until it is answered.
#pragma once

#include <absl/container/inlined_vector.h>

#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

class Effects {
 public:
  Effects(Proxy& proxy, command::Flags flags, const command::Keys& keys);
  Effects(Effects&& other) noexcept
      : proxy_(other.proxy_), flags_(other.flags_), claimed_(std::move(other.claimed_)) {
    other.claimed_.clear();
  }
  Effects& operator=(Effects&&) = delete;
  ~Effects() { release_keys(); }

  void add(command::Flags flags) { flags_ |= flags; }
  void remove(command::Flags flags) { flags_ &= ~flags; }

  // Call one of these before the client hears the outcome.
  void on_reply(std::string_view reply, upstream::Node& node, cache::Scope source);
  void on_unknown_outcome(std::string_view requests);
  void release_keys();  // for a command that did not run, or that EXEC will answer for

 private:
  void apply_unannounced();

  Proxy& proxy_;
  command::Flags flags_;
  absl::InlinedVector<std::uint64_t, 2> claimed_;
};

}  // namespace nearside::proxy
