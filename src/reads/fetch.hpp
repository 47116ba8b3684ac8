// A read that goes to Redis in order to fill the cache. Clients that miss on the same read while
// it is in flight wait for the same reply. If it must be sent again, each does so for itself.
#pragma once

#include <absl/container/inlined_vector.h>

#include "field_deadlines.hpp"
#include "nearside/coherence/pending_fill.hpp"
#include "nearside/reads/reads.hpp"

namespace nearside::core {

class Fetch : public upstream::Request {
 public:
  Fetch(Reads& reads, upstream::Lane& lane, upstream::Slot slot, const command::Call& call);
  ~Fetch() override;

  // The fetch in flight for this read, if it is as recent as `barrier` and no own write has
  // overtaken it.
  static Fetch* find(Reads& reads, const upstream::Lane& lane, std::string_view request,
                     Time barrier);

  // Sends the PTTLs, then `command`.
  static Fetch& start(std::unique_ptr<Fetch> fetch, std::string_view command);

  void add_waiter(Client& client, const command::Call& call, Order order);

  bool is_worth_room(const upstream::LargeFrame& frame) final;
  std::unique_ptr<upstream::Pieces> on_large_reply(const upstream::LargeFrame& frame) final;
  bool on_reply(std::string_view frame) final;
  void on_failure(const upstream::Failure& failure) final;
  resp::Types reply_types() const final;
  void on_overdue() final;
  void on_passed(const upstream::Holdup& holdup) final;

 protected:
  struct Waiter {
    Reply reply;
    Time arrival;
    std::optional<Duration> stale;
  };

  // Fills the cache and answers the waiters. The reply is not an error.
  virtual void finish(std::string_view frame) = 0;

  virtual bool may_go_again() const { return false; }

  // Turns a view of the original request into one of request_.
  std::string_view own(std::string_view part, std::string_view original) const;
  void allow_joining();
  void answer(std::string_view frame, resp::Shape shape);
  void send_again(Waiter& waiter) const;

  Reads& reads_;
  upstream::Lane& lane_;
  upstream::Slot slot_;
  std::string request_;
  PendingFill fill_;
  absl::InlinedVector<Waiter, 1> waiters_;  // some may have been answered early

 private:
  ForwardedCommand command_for(Waiter& waiter) const;

  void on_ttl(std::string_view frame);
  void stop_joining();
  bool must_go_again(const Waiter& waiter) const;
  void answer_shared(std::string_view frame, resp::Shape shape);
  void drop_answered_waiters();

  ReplySizes::Guess guess_;
  resp::Types reply_types_;
  std::optional<FieldDeadlines> deadlines_;  // until their reply has come
  bool lacks_deadlines_ = false;
  Charge charge_;
  std::string ttl_refusal_;
  // The reply passes in pieces, to these, and fills nothing.
  std::optional<std::vector<ForwardedCommand>> streamed_;
  std::uint64_t hash_ = 0;  // under which others find it; 0 if they cannot
};

}  // namespace nearside::core
