// A read that goes to Redis in order to fill the cache. Clients that miss on the same read while
// it is in flight wait for the same reply.
#pragma once

#include <absl/container/inlined_vector.h>

#include "nearside/proxy/pending_fill.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

class Fetch : public upstream::Request {
 public:
  Fetch(Proxy& proxy, upstream::Lane& lane, std::string_view request);
  ~Fetch() override;

  // The fetch in flight for this read, if it is as recent as `barrier` and no own write has
  // overtaken it.
  static Fetch* find(Proxy& proxy, const upstream::Lane& lane, std::string_view request,
                     Time barrier);

  // Sends the PTTLs, then `command`.
  static Fetch& start(std::unique_ptr<Fetch> fetch, std::string_view command);

  virtual void add_waiter(Client& client) { waiters_.emplace_back(client, Order::free); }

  bool on_reply(std::string_view frame) final;
  void on_failure(const upstream::Failure& failure) final;

 protected:
  // Fills the cache and answers the waiters.
  virtual void finish(std::string_view frame) = 0;

  // Turns a view of the original request into one of request_.
  std::string_view own(std::string_view part, std::string_view original) const;
  void allow_joining();
  void answer(std::string_view frame, resp::Shape shape);

  Proxy& proxy_;
  upstream::Lane& lane_;
  std::string request_;
  PendingFill fill_;
  absl::InlinedVector<Reply, 1> waiters_;

 private:
  std::uint64_t hash_ = 0;  // under which others find it; 0 if they cannot
};

}  // namespace nearside::proxy
