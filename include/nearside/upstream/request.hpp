// Something sent to Redis that waits for its replies.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "nearside/base/clock.hpp"

namespace nearside::upstream {

struct Failure {
  enum class Kind : std::uint8_t {
    not_sent,  // it certainly did not run
    unknown,   // it may have run
    refused,   // Redis turned the client's login down, and `reply` is Redis's own error
  };
  Kind kind = Kind::not_sent;
  std::string reply;  // an encoded error for the client
};

// Ends in on_reply() returning true, or in on_failure(). Either may send more requests, but must
// not close or destroy a connection.
class Request {
 public:
  Request() = default;
  Request(const Request&) = delete;
  Request& operator=(const Request&) = delete;
  virtual ~Request() = default;

  // Returns false while more replies are due.
  virtual bool on_reply(std::string_view frame) = 0;
  virtual void on_failure(const Failure& failure) = 0;

  // No later than when its first byte left. `never` until then.
  Time sent = never;
  bool blocks = false;  // exempt from upstream.timeout

 private:
  friend class Connection;
  std::uint64_t offset_ = 0;  // of its first byte in the connection's output
};

// A request whose one reply does not matter.
class Unheeded final : public Request {
 public:
  bool on_reply(std::string_view /*frame*/) override { return true; }
  void on_failure(const Failure& /*failure*/) override {}
};

}  // namespace nearside::upstream
