// A RESP2 reply as a tree of values, decoded by hiredis. It is for Nearside's own questions to a
// Cluster, a sentinel or a broker. Clients' replies are passed on as bytes instead.
#pragma once

#include <memory>
#include <optional>
#include <string_view>
#include <vector>

struct redisReply;

namespace nearside::resp {

// Asking for what a value does not have gives an empty answer, so a strange reply does no harm.
class Value {
 public:
  Value() = default;

  // A frame that a scanner has found complete. Anything but RESP2 gives an empty value.
  static Value decode(std::string_view frame);

  bool is_array() const;
  bool is_error() const;

  std::string_view text() const;  // of a string, a status or an error; valid while the reply is
  std::optional<std::int64_t> number() const;  // an integer, or a string that holds one

  std::size_t size() const;
  Value operator[](std::size_t index) const;
  std::vector<Value> elements() const;
  Value field(std::string_view name) const;  // in an array of names and values

 private:
  explicit Value(std::shared_ptr<const redisReply> reply) : reply_(std::move(reply)) {}

  std::shared_ptr<const redisReply> reply_;  // it keeps the whole tree alive
};

}  // namespace nearside::resp
