// A client's command on its way to Redis. It outlives one attempt: it is sent again after a
// redirect, and after a lost connection if that cannot make it run twice.
#pragma once

#include <optional>

#include "nearside/base/shared_bytes.hpp"
#include "nearside/client/client.hpp"
#include "nearside/client/reply.hpp"
#include "nearside/coherence/effects.hpp"
#include "nearside/forward/reply_sizes.hpp"

namespace nearside::core {

struct Target {
  upstream::Slot slot = upstream::no_slot;
  std::shared_ptr<upstream::Node> node = {};  // if set, whoever owns the slot
  bool is_fan_out = false;                    // one of several that need no order among them
  bool is_asked = false;                      // `node` is where an ASK has led
};

class Forwarder;
class Relay;
struct ErrorCheck;

// The commands between MULTI and EXEC, when all of a transaction is sent in one piece.
struct TransactionBody {
  std::vector<resp::Shape> shapes;
  bool is_acknowledged = false;  // the client has had its OK and each QUEUED from Nearside
  bool is_watched = false;       // its WATCH cannot follow it to another node
};

// Sees the reply that a lane gave, before the client does.
class ReplyWatcher {
 public:
  virtual ~ReplyWatcher() = default;
  virtual void on_answer(std::string_view frame) = 0;
  virtual void on_unseen() = 0;  // the reply passes in pieces, or on a dedicated connection
};

// A node takes ASKING for any key of a slot that it imports. An ASK that has waited may be about an
// earlier move, and would then lead to a node that the key has not reached. So its command goes to
// the slot's owner again. That is done once, since the next ASK may have to wait just as long.
class AskAge {
 public:
  void note_reply() { received_ = recent_time(); }
  bool must_ask_again() {
    return received_ < recent_time() - std::chrono::milliseconds(100) &&
           !std::exchange(has_asked_again_, true);
  }

 private:
  Time received_ = never;
  bool has_asked_again_ = false;
};

class ForwardedCommand {
 public:
  ForwardedCommand(Forwarder& forwarder, Reply its_reply, const command::Call& call,
                   Target its_target);

  // These prepare it, before its first attempt.
  void make_transaction(TransactionBody body);  // the call was an EXEC, with the bytes of the whole
  void add_prelude(std::string_view command);
  void note_replica(bool is_replica) { on_replica = is_replica; }
  void ask_at(std::shared_ptr<upstream::Node> node) { asked_ = std::move(node); }
  const upstream::Failure* interrupted_by() const { return interrupted_by_.get(); }  // or null

  // Starts an attempt, behind Connection::send(). Gives where to append what is to follow it.
  Buffer& write_to(upstream::Connection& connection);

  std::size_t replies_due() const { return preludes_left_ + std::size_t{1}; }
  resp::Types reply_types() const {
    return preludes_left_ > 0 ? resp::type::any : reply_types_;
  }  // of the next
  // If MULTI is refused, a transaction's scripts run one by one.
  bool may_get_own_errors() const { return has(command::flag::own_errors) || transaction_; }
  bool is_unfinished() const { return is_unfinished_; }
  bool passes_preludes_on() const { return transaction_ && !transaction_->is_acknowledged; }
  bool has(command::Flags any) const { return (flags & any) != 0; }

  // Takes the next reply. Returns the one that answers the command, once it has come; the view is
  // valid as long as the frame and the command are.
  std::optional<std::string_view> take(std::string_view frame);

  // Answers the client with Redis's reply from a lane, in the client's protocol.
  void answer(std::string_view frame);
  void write_answer(std::string_view frame, Buffer& out) const;

  // After each of these three the command is spent: it has been answered, or moved to the client's
  // retries. follow() does nothing and returns false unless the reply says to go elsewhere.
  bool follow(std::string_view frame, upstream::Node& from);
  void recover(const upstream::Failure& failure, upstream::Node& from);
  void give_up(const upstream::Failure& failure);

  void retry(Duration delay);
  // Among its client's retries, it may be waiting to learn whose word its error was. If that is
  // known, settle() spends the command. Otherwise the task runs when it is.
  bool is_in_doubt() const;
  bool awaits_check(net::Task& task) const;
  void settle();

  // When Retries says so. All of a client's retries take the same way, so that they stay in order.
  enum class Way : std::uint8_t { lane, lane_for_reads, alone };
  void send_again(Way way);
  bool may_go_alone() const { return !transaction_ && !asked_; }

  // For a read that is held up on a lane. If either is true, the command is spent.
  bool answer_if_stale();
  bool overtake(const upstream::Holdup& holdup);
  bool is_read() const { return (flags & command::flag::reads) != 0; }

  // large_replies.cpp
  bool may_reread() const;
  void reread();  // in place of taking this reply. The command is then spent.
  bool can_stream(const upstream::LargeFrame& frame) const;
  void stream_to(Relay& relay, const upstream::LargeFrame& frame);
  const ReplyStream* stream() const { return stream_.get(); }
  // Of its reply, for which this frame may only stand in.
  std::size_t size_of(std::string_view frame) const {
    return stream_ ? stream_->size() : frame.size();
  }

  Reply reply;
  Effects effects;
  SharedBytes request;
  command::Flags flags;
  command::Kind kind;
  resp::Shape shape;
  Target target;
  std::optional<Duration> stale;
  ReplySizes::Guess guess;
  std::string_view caching;  // see Client::caching()
  std::unique_ptr<ReplyWatcher> watcher;
  bool is_dedicated = false;
  bool on_replica = false;

 private:
  // `request` may hold commands ahead of the one that counts, as a transaction does.
  struct Preludes {
    std::uint32_t count = 0;
    std::string replies;  // for the client
    std::string error;
    std::uint32_t errors = 0;
    bool ran_unguarded = false;
  };

  Preludes& preludes();
  std::uint32_t prelude_count() const { return preludes_ ? preludes_->count : 0; }
  std::string question_ahead();
  bool check_error(std::string_view frame, upstream::Node& from);
  bool obey(std::string_view frame, upstream::Node& from);

  void take_prelude(std::string_view frame);

  bool retries_refused_write(std::string_view frame, upstream::Node& from);

  Forwarder& forwarder_;
  resp::Types reply_types_;
  bool is_unfinished_;  // `request` is only an outline, and so it cannot be sent again
  bool was_dropped_ = false;
  std::shared_ptr<ReplyStream> stream_;
  std::unique_ptr<TransactionBody> transaction_;
  std::shared_ptr<upstream::Node> asked_;  // the next attempt goes there, behind ASKING
  AskAge ask_age_;
  std::unique_ptr<upstream::Failure> interrupted_by_;
  std::shared_ptr<ErrorCheck> check_;
  std::unique_ptr<Preludes> preludes_;
  std::uint32_t preludes_left_ = 0;
  int attempts_ = 0;
  Time deadline_ = never;
  Time blocked_since_ = never;
};

// Before following a redirect.
Duration pause_before(int attempt);
// One slow answer from Redis can use up upstream.timeout. So a command is given up only when it has
// also had the attempts that usually fit into that time.
bool may_try(int attempt, Time deadline, const config::Settings& settings);
inline constexpr std::string_view still_moving =
    "the key's slot is still moving after upstream.timeout";

// Whether Redis's reply says that it cannot serve anything just now.
bool is_unavailable(std::string_view reply);

// Whether the client's reads on a lane that is held up may be sent again on another. The client
// that holds it up is instead taken off the lanes for a while.
bool may_overtake(Client& client, const upstream::Holdup& holdup);

}  // namespace nearside::core
