// What becomes of a large reply. A dedicated connection passes it on in pieces, and pauses while
// its client does not read. A lane cannot pause for one client. So if there is no room for the
// reply, a read is dropped and sent again alone.
#include "nearside/forward/large_replies.hpp"

#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/forward/forwarder.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::core {

Relay::~Relay() {
  for (const Reader& reader : readers_) reader.stream->cut_off();
}

void Relay::add(std::shared_ptr<ReplyStream> stream,
                std::optional<resp::PieceDowngrade> downgrade) {
  readers_.push_back({std::move(stream), std::move(downgrade)});
}

void Relay::take(std::string_view piece, bool is_last) {
  std::optional<SharedBytes> shared;
  for (Reader& reader : readers_) {
    if (reader.downgrade) {
      Buffer out;
      reader.downgrade->write(piece, out);
      reader.stream->write({out, out.size()}, is_last);
    } else {
      if (!shared) shared.emplace(piece);
      reader.stream->write(*shared, is_last);
    }
  }
}

bool Forwarder::is_best_whole(const upstream::LargeFrame& frame) const {
  return frame.is_whole || frame.least_size <= settings_.cache.max_entry_size + 1024;
}

bool Forwarder::holds_whole(const upstream::LargeFrame& frame) const {
  return has_room_for(frame, 1) && is_best_whole(frame);
}

bool Forwarder::has_room_for(const upstream::LargeFrame& frame, std::size_t copies) const {
  return frame.least_size * copies <= budget().share();
}

bool ForwardedCommand::may_reread() const {
  Client& client = reply.client();
  return is_read() && !was_dropped_ && !asked_ && !client.sequence().has_writes() &&
         !client.is_closing();
}

void ForwardedCommand::reread() {
  was_dropped_ = true;
  Client& client = reply.client();
  client.sequence().set_rereading(true);
  connections_of(client).note_heavy();
  retry(Duration::zero());
}

bool ForwardedCommand::can_stream(const upstream::LargeFrame& frame) const {
  return reply.can_stream() && preludes_left_ == 0 && (!preludes_ || preludes_->error.empty()) &&
         !resp::is_error(frame.head);
}

void ForwardedCommand::stream_to(Relay& relay, const upstream::LargeFrame& frame) {
  stream_ = reply.stream();
  stream_->write(SharedBytes(preludes().replies), false);
  const bool is_as_it_comes = is_dedicated || frame.head[0] == '$' ||
                              reply.client().session().protocol() == resp::Protocol::resp3;
  if (is_as_it_comes) {
    relay.add(stream_);
  } else {
    relay.add(stream_, transaction_ ? resp::PieceDowngrade(transaction_->shapes)
                                    : resp::PieceDowngrade(shape));
  }
}

}  // namespace nearside::core
