// Orderings of fill, invalidation, write and disconnect, with no sockets.
#include <random>

#include "nearside/client/reply_queue.hpp"
#include "nearside/coherence/pending_fill.hpp"
#include "support/servers.hpp"

namespace nearside::test {
namespace {

using config::Consistency;
using core::PendingFill;

constexpr cache::Scope lane = 1;
constexpr cache::Scope other_lane = 2;
const Time sent = long_ago + 1h;

struct Cache {
  bool has(std::string_view name, Time now = sent) {
    const cache::Entry* entry = coherence.store().find({lane, 0, name, ""}, now);
    return entry != nullptr && now < coherence.too_old(*entry);
  }
  void fill(const std::string& ttl, const std::string& value = bulk("v")) {
    PendingFill pending(coherence, lane);
    pending.add_key("k");
    pending.on_ttl(ttl);
    pending.store(0, {0, "", value, sent});
  }
  void write(std::string_view name) {
    coherence.begin_write(name, hash_bytes(name));
    coherence.end_write(hash_bytes(name));
  }

  config::Settings settings;
  core::Coherence coherence{settings};
};

}  // namespace

TEST_CASE("whether a fill survives depends on what happens when") {
  enum When : std::uint8_t { before_send, before_ttl, before_value, after_value };
  struct Event {
    std::string name;
    std::function<void(Cache&)> happen;
    When harmless_until;
  };
  const std::vector<Event> events{
      {"invalidation", [](Cache& c) { c.coherence.invalidate("k"); }, before_ttl},
      {"flush or reconnect", [](Cache& c) { c.coherence.invalidate_all(lane); }, before_ttl},
      {"own write", [](Cache& c) { c.write("k"); }, before_send},
      {"SWAPDB", [](Cache& c) { c.coherence.clear(); }, before_send},
      {"another key's invalidation", [](Cache& c) { c.coherence.invalidate("x"); }, after_value},
      {"another key's write", [](Cache& c) { c.write("x"); }, after_value},
  };
  for (const Event& event : events) {
    for (const When when : {before_send, before_ttl, before_value, after_value}) {
      Cache cache;
      const auto at = [&](When moment) {
        if (moment == when) event.happen(cache);
      };
      at(before_send);
      {
        PendingFill fill(cache.coherence, lane);
        fill.add_key("k");
        at(before_ttl);
        fill.on_ttl(integer(-1));
        at(before_value);
        fill.store(0, {0, "", bulk("v"), sent});
      }
      at(after_value);
      INFO(event.name << " at moment " << int{when});
      CHECK(cache.has("k") == (when <= event.harmless_until));
      CHECK(cache.coherence.keys_in_flight() == 0);
    }
  }
}

TEST_CASE_METHOD(Cache, "a fetch that an own write overtook cannot be joined") {
  PendingFill fill(coherence, lane);
  fill.add_key("k");
  coherence.invalidate("k");
  CHECK(fill.is_current());
  write("k");
  CHECK_FALSE(fill.is_current());
}

TEST_CASE_METHOD(Cache, "a key is being written until its last write is answered") {
  const std::uint64_t hash = hash_bytes("k");
  coherence.begin_write("k", hash);
  write("k");
  CHECK(coherence.is_being_written(hash));
  coherence.end_write(hash);
  CHECK_FALSE(coherence.is_being_written(hash));
}

TEST_CASE_METHOD(Cache, "a flush takes only that lane's entries") {
  fill(integer(-1));
  coherence.invalidate_all(other_lane);
  CHECK(has("k"));
}

TEST_CASE_METHOD(Cache, "an entry lives for the least of its limits counted from the send") {
  const auto [ttl, value, life] = GENERATE(table<std::string, std::string, Duration>({
      {integer(200), bulk("v"), 200ms},
      {integer(-1), bulk("v"), 5min},
      {integer(INT64_MAX), bulk("v"), 5min},
      {integer(-2), "_\r\n", 30s},
      {integer(-2), integer(0), 30s},
      {integer(-1), "_\r\n", 30s},
      {integer(0), bulk("v"), 0s},
      {"-NOPERM\r\n", bulk("v"), 0s},
      {integer(-1), "-WRONGTYPE\r\n", 0s},
  }));
  fill(ttl, value);
  CHECK(has("k", sent + life - 1ns) == (life > 0s));
  CHECK_FALSE(has("k", sent + life));
}

TEST_CASE_METHOD(Cache, "each consistency level has its barrier") {
  const Time now = sent + 10s;
  const Time arrival = now - 1ms;
  cache::Barrier writes;
  const auto barrier = [&](Consistency level, cache::Scope scope) {
    return coherence.barrier(level, scope, writes, now, arrival);
  };
  CHECK(barrier(Consistency::causal, lane) == now - 1s);
  CHECK(barrier(Consistency::strict, lane) == arrival);

  coherence.note_hand_off(now - 30ms, other_lane);
  coherence.note_hand_off(now - 20ms, lane);
  coherence.note_hand_off(now - 10ms, lane);
  CHECK(barrier(Consistency::bounded, lane) == now - 1s);
  CHECK(barrier(Consistency::causal, lane) == now - 30ms);
  CHECK(barrier(Consistency::causal, other_lane) == now - 10ms);

  coherence.note_hand_off(now - 25ms, other_lane);  // its reply was held
  CHECK(barrier(Consistency::causal, lane) == now - 25ms);
  CHECK(barrier(Consistency::causal, other_lane) == now - 10ms);

  writes.raise(now - 5ms, cache::no_lane);
  CHECK(barrier(Consistency::bounded, lane) == now - 5ms);
  coherence.note_hand_off(now, cache::no_lane);
  CHECK(barrier(Consistency::causal, lane) == arrival);
}

TEST_CASE("replies leave in order whatever order they are known in") {
  std::mt19937 random(5);
  core::ReplyQueue queue;
  std::vector<std::pair<core::ReplyQueue::Ticket, std::string>> open;
  std::string expected;
  for (int step = 0; step < 20'000 || !open.empty(); ++step) {
    const bool is_large = random() % 200 == 0;
    const std::string reply = std::to_string(step) + std::string(is_large ? 40'000 : 1, ' ');
    const auto choice = step < 20'000 ? random() % 3 : 2;
    if (choice < 2) expected += reply;
    if (choice == 0) is_large ? queue.append(SharedBytes(reply)) : queue.tail().append(reply);
    if (choice == 1) {
      open.emplace_back(queue.reserve(), reply.substr(reply.size() - 1));
      queue.add_piece(open.back().first, SharedBytes(reply.substr(0, reply.size() - 1)));
    }
    if (choice == 2 && !open.empty()) {
      std::swap(open[random() % open.size()], open.back());
      queue.fill(open.back().first, open.back().second);
      open.pop_back();
    }
  }
  CHECK(queue.bytes() == expected.size());
  std::string sent;
  for (Output& ready = queue.ready(); !ready.empty();) {
    const std::string_view some = ready.front().substr(0, 1 + random() % 50'000);
    sent += some;
    ready.consume(some.size());
    REQUIRE(ready.size() == expected.size() - sent.size());
  }
  CHECK((sent == expected));
  CHECK(queue.pending() == 0);
}

}  // namespace nearside::test
