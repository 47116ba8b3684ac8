#include "nearside/proxy/reply.hpp"

#include "nearside/proxy/client.hpp"
#include "nearside/proxy/proxy.hpp"
#include "split.hpp"

namespace nearside::proxy {

Reply::Reply(Client& client, Order order)
    : client_(&client),
      part_(client.take_part()),
      ticket_(part_.gather ? part_.gather->ticket() : client.reserve_place()),
      order_(order),
      muted_(part_.gather ? part_.gather->is_muted() : client.session().is_muted()) {
  client.sequence().on_sent(order);
}

void Reply::send(std::string_view bytes) {
  if (client_ == nullptr) return;
  Client& client = *std::exchange(client_, nullptr);
  client.sequence().on_answered(order_);
  if (order_ == Order::bars_hits || order_ == Order::bars_all) client.renew_arrival();
  if (part_.gather) {
    std::exchange(part_.gather, nullptr)->set(part_.index, bytes);
    client.wake();
  } else {
    client.fill_place(ticket_, muted_ ? "" : bytes);
  }
}

void Reply::send(std::string_view frame, resp::Shape shape) {
  if (client().session().protocol == resp::Protocol::resp3 || resp::is_shared_scalar(frame)) {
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
  ++client().proxy().stats.upstream_errors;
  // Only a new connection makes a client log in again, and only a close tells one that has turned
  // its replies off that something was lost.
  const bool is_refusal = failure.kind == upstream::Failure::Kind::refused;
  if (is_refusal ? !failure.reply.starts_with("-NOAUTH") : muted_) client().close_after_replies();
  send(failure.reply);
}

}  // namespace nearside::proxy
