// What a forwarded command means for the cache, from when it is sent until it is answered.
#pragma once

#include <absl/container/inlined_vector.h>

#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

class Effects {
 public:
  Effects(Proxy& proxy, command::Flags flags, const command::Keys& keys);
  Effects(const Effects&) = delete;
  Effects& operator=(const Effects&) = delete;
  ~Effects();

  void add(command::Flags flags) { flags_ |= flags; }

  // Call one of these before the client hears the outcome.
  void on_reply(std::string_view reply, cache::Scope source);
  void on_failure(const upstream::Failure& failure);
  void on_queued();  // in a transaction: EXEC will answer for it

 private:
  void release_keys();
  void apply(bool wrote_unknown_keys, bool handed_off, cache::Scope source);

  Proxy& proxy_;
  command::Flags flags_;
  absl::InlinedVector<std::uint64_t, 2> claimed_;
};

}  // namespace nearside::proxy
