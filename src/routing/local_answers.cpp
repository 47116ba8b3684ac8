
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/resp/writer.hpp"
#include "nearside/routing/router.hpp"

namespace nearside::core {
namespace {

class SlicedAnswer final : public Work {
 public:
  SlicedAnswer(Client& client, Slice slice)
      : reply_(client, Order::bars_all), slice_(std::move(slice)) {}

  bool advance() override {
    Buffer out;
    if (!slice_(out)) {
      reply_.client().yield();
      return false;
    }
    reply_.send(out.view());
    return true;
  }

 private:
  Reply reply_;
  Slice slice_;
};

}  // namespace

bool Router::is_known_to_be_logged_in(const Client& client) const {
  const upstream::Identity& identity = *client.session().identity();
  if (connections_of(client).pinned() != nullptr) return false;
  if (topology_.primaries().empty() || identity.is_configured()) return true;
  // Redis closes all connections of a user that it deletes.
  return identity.is_anonymous() ? identity.was_accepted()
                                 : identity.has_open_lane() || topology_.home().is_failing();
}

Step Router::answer_locally(Client& client, const command::Call& call,
                            std::function<void(Buffer&)> write) {
  if (!client.is_idle()) return Step::wait;
  // Redis words its refusal of a subscriber itself.
  if (is_resp2_subscriber(client) || client.session().transaction() != nullptr)
    return route(client, call);
  if (is_known_to_be_logged_in(client)) {
    write(client.out());
    return Step::done;
  }
  return forwarder_.send_control(
      client, {.request = std::string(resp::ping),
               .finish = [write = std::move(write)](auto, Buffer& out) { write(out); },
               .checks_login_only = true});
}

Step Router::answer_in_slices(Client& client, const command::Call& call, Slice slice) {
  if (client.is_idle() && is_known_to_be_logged_in(client) && !client.holds_state()) {
    client.add_work(std::make_unique<SlicedAnswer>(client, std::move(slice)));
    return Step::done;
  }
  // Inside a transaction it must be one step, as it would be in Redis.
  return answer_locally(client, call, [slice = std::move(slice)](Buffer& out) {
    while (!slice(out)) {
    }
  });
}

Step Router::refuse(Client& client, const command::Call& call, std::string_view error) {
  const auto write = [reply = resp::error(error)](Buffer& out) { out.append(reply); };
  if (!client.is_idle()) return Step::wait;
  if (HeldTransaction* held = client.session().transaction()) {
    held->doom();
    write(client.out());
    return Step::done;
  }
  if (connections_of(client).pinned() == nullptr && connections_of(client).subscriber() == nullptr)
    return answer_locally(client, call, write);
  if (connections_of(client).pinned() == nullptr) {
    write(client.out());
    return Step::done;
  }
  // GET without a key is an error that Redis holds against the transaction.
  return forwarder_.send_control(client, {.request = resp::command({"GET"}),
                                          .finish = [write](auto, Buffer& out) { write(out); },
                                          .checks_login_only = true});
}

}  // namespace nearside::core
