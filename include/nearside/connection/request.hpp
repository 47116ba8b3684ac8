// Something sent to Redis that waits for its replies.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "nearside/base/clock.hpp"
#include "nearside/base/recycler.hpp"
#include "nearside/resp/types.hpp"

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
  bool is_full = false;   // Redis takes no more connections
};

Failure make_failure(Failure::Kind kind, std::string_view upstream, std::string_view cause);

class Request;

// What holds a connection up.
struct Holdup {
  const Request* request = nullptr;  // the oldest that is a client's
  bool hurts_others = false;         // other clients have lately used the connection too
};

// The start of a frame of at least memory::large.
struct LargeFrame {
  std::string_view head;
  std::size_t least_size = 0;
  bool is_whole = false;
};

// Takes a large frame as it arrives. This one drops it. It is destroyed before its last piece if
// the connection fails.
class Pieces {
 public:
  // A reply's request gets `stand_in` in its place, after the last piece.
  explicit Pieces(std::string stand_in) : stand_in_(std::move(stand_in)) {}
  Pieces(const Pieces&) = delete;
  Pieces& operator=(const Pieces&) = delete;
  virtual ~Pieces() = default;

  virtual void take(std::string_view /*piece*/, bool /*is_last*/) {}
  const std::string& stand_in() const { return stand_in_; }

 private:
  std::string stand_in_;
};

// Ends in on_reply() returning true, or in on_failure(). Either may send more requests, but must
// not close or destroy a connection.
class Request {
 public:
  Request() = default;
  Request(const Request&) = delete;
  Request& operator=(const Request&) = delete;
  virtual ~Request() = default;

  // NOLINTNEXTLINE(misc-new-delete-overloads,cert-dcl54-cpp): the sized operator is its match
  static void* operator new(std::size_t size) { return Recycler::allocate(size); }
  static void operator delete(void* block, std::size_t size) { Recycler::free(block, size); }

  // Returns false while more replies are due.
  virtual bool on_reply(std::string_view frame) = 0;
  virtual void on_failure(const Failure& failure) = 0;
  // Of the next reply. One of another type shows that a lane is out of step.
  virtual resp::Types reply_types() const { return resp::type::any; }

  // Whether a lane should wait a moment for room to hold this reply whole.
  virtual bool is_worth_room(const LargeFrame& /*frame*/) { return false; }
  // Asked again as the reply grows. With null it is held whole, or if it cannot be, replaced by an
  // error.
  virtual std::unique_ptr<Pieces> on_large_reply(const LargeFrame& /*frame*/) { return nullptr; }

  // With `awaits_announcements`, after its last reply. Otherwise on_failure() is called.
  virtual void on_announced() {}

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
  // Redis announces what a command has changed after its reply, and before the next reply. If no
  // request follows this one that is sure to be answered as soon, the connection sends a PING.
  bool awaits_announcements = false;
  bool has_own_errors = false;     // an error may come from a script or a module, whatever it says
  std::size_t expected_bytes = 0;  // of its reply; set it before sending
  std::int64_t owner = 0;          // its client's ID, if it has one

 private:
  friend class Connection;
  std::uint64_t offset_ = 0;  // of its first byte in the connection's output
};

// A request whose one reply does not matter.
class Unheeded final : public Request {
 public:
  explicit Unheeded(resp::Types types = resp::type::any) : types_(types) {}
  resp::Types reply_types() const override { return types_; }
  bool on_reply(std::string_view /*frame*/) override { return true; }
  void on_failure(const Failure& /*failure*/) override {}

 private:
  resp::Types types_;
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
