// From Redis 7.4 on, a hash's fields can have TTLs of their own. As with keys, Redis announces an
// expiry only when it reaps the field. So a hash read is fetched together with its first deadline.
#pragma once

#include "nearside/command/call.hpp"
#include "nearside/upstream/lane.hpp"

namespace nearside::core {

class FieldDeadlines {
 public:
  FieldDeadlines(const command::Call& call, const upstream::Lane& lane);

  const std::string& request() const { return request_; }  // it goes just ahead of the read
  // How many milliseconds the read's reply holds: nothing if no field expires, and 0 if unknown.
  std::optional<std::int64_t> read(std::string_view reply, upstream::Lane& lane) const;

 private:
  enum class Way : std::uint8_t { named_fields, script, encoding };

  Way way_;
  std::string request_;
};

}  // namespace nearside::core
