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

class Request;

// What holds a connection up.
struct Holdup {
  const Request* request = nullptr;  // the oldest that is a client's
  bool hurts_others = false;         // other clients have lately used the connection too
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

  // These may answer the request's clients in some other way. The reply must still be taken.
  // Redis has been silent for upstream.timeout, and the connection goes on waiting.
  virtual void on_overdue() {}
  // Other connections are faster than this one.
  virtual void on_passed(const Holdup& /*holdup*/) {}

  // No later than when its first byte left. `never` until then.
  Time sent = never;
  bool blocks = false;  // exempt from upstream.timeout
  bool may_pause =
      false;  // Redis can hold it back while it answers others, as in CLIENT PAUSE WRITE
  std::size_t expected_bytes = 0;  // of its reply; set it before sending
  const void* owner = nullptr;     // stands for its client, if it has one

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
