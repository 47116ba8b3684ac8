// One more connection to each primary, on which pushes come for one client. They follow the
// primaries as those change.
#pragma once

#include <list>

#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/routing/router.hpp"

namespace nearside::core {

class SideConnections {
 public:
  using OnPush = std::function<void(std::string_view frame)>;  // in RESP3

  class Side final : private upstream::Connection::Observer {
   public:
    Side(SideConnections& all, upstream::Pool::Loan loan);
    Side(const Side&) = delete;
    Side& operator=(const Side&) = delete;
    ~Side();

    upstream::Connection& connection() const { return *loan_.connection; }
    // Subscribes and unsubscribes, so that it has just these.
    void subscribe_to(const std::set<Subscription>& wanted);

   private:
    void on_open() override {}
    void on_close(const upstream::Failure& /*failure*/, const std::string& /*cause*/) override {}
    bool on_push(std::string_view frame) override;

    SideConnections& all_;
    upstream::Pool::Loan loan_;
    std::set<Subscription> subscribed_;
  };

  SideConnections(Forwarder& forwarder, Client& client, OnPush on_push)
      : forwarder_(forwarder), client_(client), on_push_(std::move(on_push)) {}

  // Drops those that have closed or whose node is no primary, and opens those that are missing.
  void cover_primaries();
  void clear() { sides_.clear(); }
  // For the client's current command: whether to wait until all are open and have been answered. If
  // so, the client is woken. A node that is slow to answer is not waited for.
  bool must_wait();

  std::list<Side>& all() { return sides_; }
  const Side* find(const upstream::Node& node) const;

 private:
  Forwarder& forwarder_;
  Client& client_;
  OnPush on_push_;
  std::list<Side> sides_;
};

// How often their owners look whether the primaries have changed.
inline constexpr Duration tending_interval = std::chrono::milliseconds(100);

// The client's one object of this kind, which ends when its connections do.
template <typename Companion>
Companion& companion_of(Router& router, Client& client) {
  auto& companion = connections_of(client).companions().get<std::shared_ptr<Companion>>();
  if (!companion) companion = std::make_shared<Companion>(router, client);
  return *companion;
}

}  // namespace nearside::core
