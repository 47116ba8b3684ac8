#include "nearside/client/reply.hpp"

#include "nearside/client/client.hpp"

namespace nearside::core {

Reply::Reply(Client& client, Order order) : Reply(client, order, client.take_place()) {}

Reply::Reply(Client& client, Order order, Place place)
    : client_(&client),
      place_(std::move(place)),
      number_(client.sequence().on_sent(order)),
      order_(order) {}

void Reply::send(std::string_view bytes) {
  if (client_ == nullptr) return;
  Client& client = *std::exchange(client_, nullptr);
  client.sequence().on_answered(order_);
  if (order_ == Order::bars_hits || order_ == Order::bars_all) client.renew_arrival();
  client.fill(std::exchange(place_, {}), bytes);
}

void Reply::send(std::string_view frame, resp::Shape shape) {
  if (client().session().protocol() == resp::Protocol::resp3 || resp::is_shared_scalar(frame)) {
    send(frame);
    return;
  }
  if (frame[0] == '_' && shape == resp::Shape::plain) {
    send("$-1\r\n");
    return;
  }
  Buffer rewritten;
  resp::downgrade(frame, shape, rewritten);
  send(rewritten.view());
}

void Reply::fail(const upstream::Failure& failure) {
  client().clients().count_upstream_error();
  // Only a new connection makes a client log in again, and only a close tells one that has turned
  // its replies off that something was lost.
  const bool is_refusal = failure.kind == upstream::Failure::Kind::refused;
  if (is_refusal ? !failure.reply.starts_with("-NOAUTH") : place_.is_muted)
    client().close_after_replies();
  send(failure.reply);
}

}  // namespace nearside::core
