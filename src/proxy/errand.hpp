// A client's command on its way to Redis. It outlives one attempt: it is sent again after a
// redirect, and after a lost connection if that cannot make it run twice.
#pragma once

#include <optional>

#include "effects.hpp"
#include "nearside/proxy/dispatch.hpp"

namespace nearside::proxy {

struct Target {
  upstream::Slot slot = upstream::no_slot;
  std::shared_ptr<upstream::Node> node = {};  // if set, whoever owns the slot
  bool is_fan_out = false;                    // one of several that need no order among them
};

class Errand {
 public:
  Errand(Reply its_reply, const command::Call& call, Target its_target);

  // Starts an attempt.
  void write_to(Buffer& out);

  // Takes the next reply. Returns the one that answers the command, once it has come; the view is
  // valid as long as the frame and the errand are.
  std::optional<std::string_view> take(std::string_view frame);

  // After each of these three the errand is spent: it has been answered, or moved to the client's
  // retries. follow() does nothing and returns false unless the reply says to go elsewhere.
  bool follow(std::string_view frame, upstream::Node& from);
  void recover(const upstream::Failure& failure, upstream::Node& from);
  void give_up(const upstream::Failure& failure);

  void send_again();
  bool is_read() const { return (flags & command::flag::reads) != 0; }

  Reply reply;
  Effects effects;
  std::string request;
  command::Flags flags;
  command::Kind kind;
  resp::Shape shape;
  Target target;
  std::optional<Duration> stale;
  bool on_link = false;
  bool on_replica = false;

  // `request` may hold commands ahead of the one that counts, as a transaction does.
  std::size_t preludes = 0;
  std::vector<resp::Shape> result_shapes;  // for a transaction
  bool is_watched = false;                 // its WATCH cannot follow it to another node
  std::shared_ptr<upstream::Node> asked;   // the next attempt goes there, behind ASKING
  std::optional<upstream::Failure> interrupted_by;

 private:
  bool is_plausible(const upstream::Redirect& redirect) const;
  void retry(Duration delay);

  bool may_have_several_keys_;
  std::size_t preludes_left_ = 0;
  std::string prelude_error_;
  bool ran_unguarded_ = false;
  int attempts_ = 0;
  Time deadline_ = never;
  Time blocked_since_ = never;
};

// Before following a redirect.
Duration pause_before(int attempt);
inline constexpr std::string_view still_moving =
    "the key's slot is still moving after upstream.timeout";

// Whether Redis's reply says that it cannot serve anything just now.
bool is_unavailable(std::string_view reply);

}  // namespace nearside::proxy
