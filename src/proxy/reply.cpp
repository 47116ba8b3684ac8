#include "nearside/proxy/reply.hpp"

#include "nearside/proxy/client.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

Reply::Reply(Client& client, Order order)
    : client_(&client),
      ticket_(client.reserve(order)),
      order_(order),
      muted_(client.session().is_muted()) {}

void Reply::send(std::string_view bytes) {
  if (client_ == nullptr) return;
  std::exchange(client_, nullptr)->fill(ticket_, order_, muted_ ? "" : bytes);
}

void Reply::send(std::string_view frame, resp::Shape shape) {
  if (client().session().protocol == resp::Protocol::resp3 || resp::is_shared_scalar(frame)) {
    send(frame);
    return;
  }
  Buffer rewritten;
  resp::downgrade(frame, shape, rewritten);
  send(rewritten.view());
}

void Reply::fail(const upstream::Failure& failure) {
  ++client().proxy().stats.upstream_errors;
  // The client's password has stopped working. Only a new connection makes it log in again.
  if (failure.kind == upstream::Failure::Kind::refused && !failure.reply.starts_with("-NOAUTH")) {
    client().close_after_replies();
  }
  send(failure.reply);
}

}  // namespace nearside::proxy
