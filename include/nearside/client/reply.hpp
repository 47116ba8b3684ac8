// The duty to answer one command later. It keeps the command's place among the client's replies,
// and the client outlives it.
#pragma once

#include <memory>
#include <optional>
#include <utility>

#include "nearside/base/shared_bytes.hpp"
#include "nearside/connection/request.hpp"
#include "nearside/resp/downgrade.hpp"

namespace nearside::core {

class Client;

// What an unanswered command means for the commands that its client sent after it.
enum class Order : std::uint8_t {
  free,
  observed,     // a read that would have been a hit
  bars_hits,    // a hand-off, or a write to unknown keys: reads must go to Redis behind it
  bars_writes,  // it may be sent again after later ones: only reads may follow
  bars_stages,  // it blocks, or ends some state: a stage could not yet judge a later command
  bars_all,     // it changes how later commands are run
};

// Takes replies that are not to go to the client as they are.
class Collector {
 public:
  virtual ~Collector() = default;
  virtual void collect(std::size_t index, std::string_view reply) = 0;
};

struct KeptReply final : Collector {
  void collect(std::size_t /*index*/, std::string_view reply) override { bytes.emplace(reply); }

  std::optional<SharedBytes> bytes;
};

// Where a reply goes: to a collector if there is one, and otherwise into the client's reply queue.
struct Place {
  std::shared_ptr<Collector> collector;
  std::uint64_t index = 0;  // for the collector, or the queue's ticket
  bool is_muted = false;    // the client does not want it
};

// A reply that reaches its client in pieces. The last piece waits until the Reply is sent, so that
// all that comes before an answer can still be done. What is sent then is ignored.
class ReplyStream final : public Collector {
 public:
  ReplyStream(Client& client, Place place) : client_(&client), place_(std::move(place)) {}

  void write(SharedBytes piece, bool is_last);
  void cut_off();         // unless the last piece has come, this closes the client
  bool is_first() const;  // among the client's replies
  std::size_t size() const { return size_; }

  void collect(std::size_t index, std::string_view ignored) override;

 private:
  Client* client_;  // until the Reply is sent
  Place place_;
  std::optional<SharedBytes> last_;
  std::size_t size_ = 0;
};

class Reply {
 public:
  // For the client's current command, or for the current part of it.
  Reply(Client& client, Order order);
  Reply(Client& client, Order order, Place place);
  Reply(Reply&& other) noexcept
      : client_(std::exchange(other.client_, nullptr)),
        place_(std::move(other.place_)),
        number_(other.number_),
        order_(other.order_) {}
  Reply& operator=(Reply&&) = delete;
  ~Reply() { send(""); }

  // Only the first of these calls counts.
  void send(std::string_view bytes);
  void send(std::string_view frame, resp::Shape shape);  // rewritten for a RESP2 client
  void send(SharedBytes bytes);
  void fail(const upstream::Failure& failure);

  // Not if a collector needs the reply whole.
  bool can_stream() const { return !place_.collector; }
  std::shared_ptr<ReplyStream> stream();

  Client& client() const { return *client_; }  // until it is sent
  bool is_sent() const { return client_ == nullptr; }
  bool is_muted() const { return place_.is_muted && !place_.collector; }
  void unmute() { place_.is_muted = false; }
  // It sorts a client's replies in the order of its commands.
  std::uint64_t number() const { return number_; }

 private:
  Client* client_;
  Place place_;
  std::uint64_t number_;
  Order order_;
};

}  // namespace nearside::core
