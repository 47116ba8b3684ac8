#include "nearside/client/reply.hpp"

#include "nearside/client/client.hpp"

namespace nearside::core {

void ReplyStream::write(SharedBytes piece, bool is_last) {
  size_ += piece.view().size();
  if (is_last) {
    last_ = std::move(piece);
  } else if (client_ != nullptr) {
    client_->add_piece(place_, std::move(piece));
  }
}

void ReplyStream::cut_off() {
  if (client_ != nullptr && !last_) client_->close("Redis was lost in the middle of its reply");
}

bool ReplyStream::is_first() const {
  return client_ == nullptr || client_->replies().is_first(place_.index);
}

void ReplyStream::collect(std::size_t /*index*/, std::string_view /*ignored*/) {
  cut_off();
  Client& client = *std::exchange(client_, nullptr);
  if (last_) client.add_piece(place_, *std::exchange(last_, {}));
  client.fill(place_, "");
}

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
  if (resp::is_sent_as_it_is(frame, client().session().protocol())) {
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

void Reply::send(SharedBytes bytes) {
  if (is_sent() || !can_stream() || !bytes.is_shared()) {
    send(bytes.view());
    return;
  }
  client_->add_piece(place_, std::move(bytes));
  send("");
}

std::shared_ptr<ReplyStream> Reply::stream() {
  auto stream = std::make_shared<ReplyStream>(*client_, place_);
  place_.collector = stream;
  return stream;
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
