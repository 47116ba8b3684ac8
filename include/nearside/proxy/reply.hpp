// The duty to answer one command later. It keeps the command's place among the client's replies,
// and the client outlives it.
#pragma once

#include <memory>
#include <utility>

#include "nearside/proxy/reply_queue.hpp"
#include "nearside/resp/downgrade.hpp"
#include "nearside/upstream/request.hpp"

namespace nearside::proxy {

class Client;
class Gather;

// What an unanswered command means for the commands that its client sent after it.
enum class Order : std::uint8_t {
  free,
  bars_hits,    // a hand-off, or a write to unknown keys: reads must go to Redis behind it
  bars_writes,  // a read that may be sent again after later ones: only other reads may follow
  bars_all,     // it changes how later commands are run
};

// Where the reply to one part of a split command goes.
struct Part {
  std::shared_ptr<Gather> gather;
  std::size_t index = 0;
};

class Reply {
 public:
  // For the client's current command, or for the current part of it.
  Reply(Client& client, Order order);
  Reply(Reply&& other) noexcept
      : client_(std::exchange(other.client_, nullptr)),
        part_(std::move(other.part_)),
        ticket_(other.ticket_),
        order_(other.order_),
        muted_(other.muted_) {}
  Reply& operator=(Reply&&) = delete;
  ~Reply() { send(""); }

  // Only the first of these calls counts.
  void send(std::string_view bytes);
  void send(std::string_view frame, resp::Shape shape);  // rewritten for a RESP2 client
  void fail(const upstream::Failure& failure);

  Client& client() const { return *client_; }  // until it is sent
  void unmute() { muted_ = false; }

  // Sorts a client's replies in the order of its commands.
  using Place = std::pair<ReplyQueue::Ticket, std::size_t>;
  Place place() const { return {ticket_, part_.index}; }

 private:
  Client* client_;
  Part part_;
  ReplyQueue::Ticket ticket_;
  Order order_;
  bool muted_;
};

}  // namespace nearside::proxy
