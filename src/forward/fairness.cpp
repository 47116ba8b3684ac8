// Keeps what is large or slow off the shared lanes.
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/forward/forwarder.hpp"

namespace nearside::core {
namespace {

constexpr std::size_t large_reply = 256 << 10;
constexpr std::size_t most_expected = 16 << 20;

}  // namespace

// A lane may have a quarter of Redis's limit due, and one more reply of up to half of it. Replies
// that are due cannot be called off, so they must also fit the memory that is free.
bool Forwarder::is_full(const upstream::Connection& connection) const {
  const std::size_t due = connection.expected_bytes();
  return due >= connection.node().limits().output() / 4 ||
         (due >= 2 * large_reply && due >= std::min(most_expected, budget().share()));
}

bool Forwarder::takes_background_read(upstream::Lane& lane, Time now) {
  return !lane.connection().is_congested() && !is_full(lane.connection()) &&
         lane.node().is_available() &&
         (!rate_limit_.is_on() || rate_limit_.take_turn(now, Duration::zero()));
}

// What fits the cache is worth a place on the lane, since only a lane can fill it.
std::size_t Forwarder::largest_shared_reply(const command::Call& call, upstream::Node& node) const {
  const std::size_t worth_it = call.has(command::flag::cacheable)
                                   ? settings_.cache.max_entry_size + call.bytes.size() + 1024
                                   : 0;
  return std::min(std::max(large_reply, worth_it), node.limits().output() / 2);
}

ReplySizes::Guess Forwarder::guess_reply(const command::Call& call, upstream::Node& node) const {
  ReplySizes::Guess guess = sizes_.guess(call);
  if (guess.is_first && call.has(command::flag::reads) && node.limits().output() != SIZE_MAX)
    guess.bytes = node.limits().output() / 16;
  return guess;
}

bool Forwarder::can_lend(const Client& client, const upstream::Node& node) const {
  return pool_.has_room(upstream::Pool::Term::brief) &&
         !client.session().identity()->account().is_refused() && !node.is_full(client.now());
}

bool Forwarder::goes_alone(Client& client, const command::Call& call, const Target& target) {
  if (connections_of(client).takes_followers()) return true;
  // A lane that Redis has no room for cannot carry anything.
  if (node_for(target).is_full(client.now())) [[unlikely]] {
    const upstream::Connection& lane = primary_lane(client, target, true).lane.connection();
    if (!lane.is_open() && lane.last_failure().is_full) return true;
  }
  const ReplySizes::Guess guess = sizes_.guess(call);
  bool is_large = false;
  if (guess.bytes >= (16 << 10)) {
    upstream::Lane& lane = primary_lane(client, target, true).lane;
    if (lane.is_unrestricted())
      lane.node().limits().refresh_output(lane.connection(), client.now());
    is_large = guess.is_known && guess.bytes > largest_shared_reply(call, lane.node());
    // A lane that has no room for the reply to a write can neither drop it nor ask again.
    is_large = is_large || (guess.bytes >= large_reply / 2 && !call.has(command::flag::reads) &&
                            budget().is_tight());
  }
  if (!is_large && !connections_of(client).is_heavy()) return false;
  // Better a shared lane than an error.
  return !connections_of(client).empty() || can_lend(client, node_for(target));
}

bool Forwarder::is_diverted(Client& client) const {
  bool is_passed = false;
  client.session().identity()->for_each_lane(
      [&](const upstream::Lane& lane) { is_passed = is_passed || lane.is_passed(); });
  return is_passed || connections_of(client).is_heavy();
}

// One surprise says that more may follow, from other keys.
void Forwarder::note_reply(Client* client, const ReplySizes::Guess& guessed,
                           std::string_view request, std::size_t bytes) {
  sizes_.note(guessed, request, bytes);
  if (client != nullptr && !guessed.is_known &&
      bytes > std::max(large_reply, settings_.cache.max_entry_size + 1024))
    connections_of(*client).note_heavy();
}

void Forwarder::note_too_large(const ReplySizes::Guess& guessed, std::string_view request) {
  sizes_.note({guessed.command, 0, true}, request, std::size_t{1} << 40);
}

}  // namespace nearside::core
