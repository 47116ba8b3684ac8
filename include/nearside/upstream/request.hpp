// Something sent to Redis that waits for its replies.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "nearside/base/clock.hpp"

namespace nearside::upstream {

struct Failure {
  enum class Kind : std::uint8_t {
    not_sent,  // it certainly did not run
    unknown,   // it may have run
    refused,   // Redis turned the client's login down, and `reply` is Redis's own error
  };
  Kind kind = Kind::not_sent;
  std::string reply;      // an encoded error for the client
  bool was_open = false;  // the connection had been working, so a new one may well work too
};

Failure make_failure(Failure::Kind kind, std::string_view upstream, std::string_view cause);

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

// Nearside's own questions. `done` gets all the replies, or none if the connection failed.
class Query final : public Request {
 public:
  using Replies = std::vector<std::string>;
  using Done = std::function<void(const Replies& replies, Time sent)>;

  Query(std::size_t commands, Done done) : commands_(commands), done_(std::move(done)) {}

  bool on_reply(std::string_view frame) override;
  void on_failure(const Failure& /*failure*/) override { done_({}, sent); }

 private:
  std::size_t commands_;
  Done done_;
  Replies replies_;
};

}  // namespace nearside::upstream
