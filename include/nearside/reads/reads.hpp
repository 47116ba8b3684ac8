// Answers cacheable reads: from the cache if it may, and otherwise from Redis. Each group of
// functions is defined in the file named above it.
#pragma once

#include "nearside/client/recorder.hpp"
#include "nearside/coherence/lookup.hpp"
#include "nearside/forward/forwarder.hpp"
#include "nearside/reads/read_counts.hpp"
#include "nearside/reads/toucher.hpp"
#include "nearside/verify/verifier.hpp"

namespace nearside::core {

class Fetch;
class KeptWrites;

// What GET has cached for a key, if it may be served now.
struct Peek {
  cache::Entry* entry = nullptr;  // it stays put until the cache is next filled
  std::optional<Step> wait = {};  // for the entry's lane to catch up
  cache::Absence miss = cache::Absence::barrier;
  cache::Scope scope = 0;            // that was looked in
  cache::Entry* observed = nullptr;  // in place of `entry`, in observe mode
};

// A lookup mostly waits for memory. Asking for the entries of a pipeline's next commands all at
// once lets those waits overlap. `input` starts at a command. Returns how many were looked at.
std::size_t prefetch_entries(const cache::Store& store, std::string_view input);

class Reads {
 public:
  Reads(Forwarder& forwarder, Recorder& recorder, Figures& figures);
  Reads(const Reads&) = delete;
  Reads& operator=(const Reads&) = delete;
  ~Reads();

  Forwarder& forwarder() { return forwarder_; }
  CountsByRule& counts() { return counts_; }
  Recorder& recorder() { return recorder_; }
  Verifier& verifier() { return verifier_; }

  // counting.cpp. Without a call, the entry must be that of a read of one key.
  void count_hit(Client& client, cache::Entry& entry, const command::Call* call = nullptr) {
    count_hit(client, entry, call, hash_bytes(entry.name()));
  }
  void count_uncached(Client& client, std::string_view key);
  // For a read that peek_value() did not answer, and that goes to Redis in some other way.
  void count_unserved(Client& client, std::string_view key, const Peek& found);

  // plain_hits.cpp. Answers the reads at the start of the client's input for as long as each is a
  // hit and its rule's place in `stages_by_rule` is 0. Returns how many, up to `most`.
  std::size_t serve_plain_hits(Client& client, std::size_t most,
                               std::span<const std::uint32_t> stages_by_rule);

  // reads.cpp
  Step serve(Client& client, const ChosenLane& chosen, const command::Call& call);
  // Fills the cache with no client waiting. `request` is a cacheable read other than MGET. `token`
  // is held until it has been answered.
  void fill_in_background(upstream::Lane& lane, upstream::Slot slot, std::string_view request,
                          std::shared_ptr<void> token = {});
  bool is_fetching(const upstream::Lane& lane, std::string_view request);

  // Sends a cacheable read on a dedicated connection, which fills nothing.
  Step send_alone(Client& client, const Target& target, const command::Call& call);

  // For a write that is ready to go. True if it has been sent so that its key stays cached.
  bool send_and_keep(Client& client, const ChosenLane& chosen, const command::Call& call);

  // read_transactions.cpp, for a transaction of cacheable reads. The first writes `opening` and
  // then EXEC's reply, and gives nothing unless all are cached and served. Call one of the other
  // two before sending it instead: the last, if it would have hit.
  std::optional<Step> serve_transaction(Client& client, const ChosenLane& chosen,
                                        std::span<const command::Call> calls,
                                        std::string_view opening, bool& would_hit);
  void fill_for_transaction(Client& client, const ChosenLane& chosen,
                            std::span<const command::Call> calls);
  std::unique_ptr<ReplyWatcher> observe_transaction(Client& client,
                                                    std::span<const command::Call> calls);

  // mget.cpp. For keys in any slots. Nothing unless all are cached.
  std::optional<Step> serve_cached_mget(Client& client, const command::Call& call);

  // peek.cpp, for a module that answers from the entry itself. With `as_get`, a rule may have it
  // look at what was read from a replica.
  Peek peek_value(Client& client, std::string_view key, bool as_get);
  // Call it before a hit is counted. See Client::await_memory().
  std::optional<Step> await_room(Client& client, const cache::Entry& entry,
                                 const command::Call& call);
  void write_hit(Client& client, const cache::Entry& entry, const command::Call& call);

  // local_values.cpp. A LOCAL value exists only in this process, for one login and database. It can
  // be evicted, but nothing that happens to a key of the same name in Redis drops it.
  cache::Entry* find_local_value(Client& client, std::string_view key);  // its value is encoded
  // False if it does not fit; any older value is then gone. A negative TTL is none.
  bool store_local_value(Client& client, std::string_view key, std::string_view value,
                         std::int64_t ttl_ms, std::optional<config::Priority> priority);

 private:
  friend class Fetch;

  Step serve_single(Client& client, const ChosenLane& chosen, const command::Call& call);
  cache::Entry* find_entry(Lookup& lookup, const ChosenLane& chosen, const command::Call& call,
                           const cache::Key& key);
  template <typename Visit>
  void for_each_entry(Lookup& lookup, const ChosenLane& chosen, const command::Call& call,
                      Visit visit);
  void fill_if_worthwhile(const ChosenLane& chosen, const command::Call& call);
  void fill_value(const ChosenLane& chosen, std::string_view key, cache::Origin origin);
  bool awaits_lower_tier(Client& client, const cache::Key& key);
  Step ask_redis(Client& client, const ChosenLane& chosen, const command::Call& call,
                 const cache::Key& key, cache::Absence reason);
  // Parks the client until the lagging lane has caught up.
  Step wait_for_barrier(Client& client, const Lookup& lookup);
  // Whether the miss is worth a fill.
  std::optional<cache::Origin> admit_fill(const cache::Key& key, bool is_first = true);
  bool begin_refresh(Client& client, const ChosenLane& chosen,
                     cache::Entry& entry);  // false if not now
  // A fetch already in flight that the client may wait for, or null.
  Fetch* find_fetch(Client& client, const upstream::Lane& lane, const command::Call& call,
                    config::Consistency level);

  // counting.cpp
  [[gnu::always_inline]] void count_hit(Client& client, cache::Entry& entry,
                                        const command::Call* call, std::uint64_t name_hash) {
    counts_.count_hit(entry.rule);
    note_use(client, entry, name_hash);
    toucher_.note_hit(entry);
    if (verifier_.takes_sample()) [[unlikely]]
      verify(client, entry, call);
  }
  void verify(Client& client, const cache::Entry& entry, const command::Call* call);
  [[gnu::always_inline]] void note_use(Client& client, cache::Entry& entry,
                                       std::uint64_t name_hash) {
    coherence_.store().record_hit(entry);
    if (coherence_.curve().count_hit(name_hash)) [[unlikely]]
      coherence_.curve().sample_hit(entry, coherence_.too_old(entry));
    recorder_.note(client, entry.name(), insight::Event::hit, {.reply = entry.value().size()});
  }
  void count_miss(Client& client, const cache::Key& key, std::uint16_t rule, cache::Absence reason);
  Predicted predict(Client& client, const cache::Entry& entry, const command::Call* call);
  // In observe mode, in place of count_hit().
  Predicted count_would_hit(Client& client, cache::Entry& entry,
                            const command::Call* call = nullptr);
  // Sends a read that would have been answered here. `count` counts it, and gives that answer.
  Step observe(Client& client, const ChosenLane& chosen, const command::Call& call,
               const std::function<Predicted()>& count);

  Step serve_mget(Client& client, const ChosenLane& chosen, const command::Call& call);
  template <typename Find>
  std::optional<Step> serve_if_cached(Client& client, const command::Keys& keys, Find find,
                                      bool& would_hit);
  Step ask_for_missing(Client& client, const ChosenLane& chosen, const command::Call& call);
  Predicted count_found_as_would_hit(Client& client);
  void refresh_value(Client& client, cache::Entry& entry);

  // absent.cpp. Nothing, having done nothing, unless all the keys are absent and the reply is
  // certain.
  std::optional<Step> serve_absent(Client& client, const ChosenLane& chosen,
                                   const command::Call& call);

  Forwarder& forwarder_;
  Recorder& recorder_;
  const config::Settings& settings_;
  upstream::Topology& topology_;
  upstream::Filters& filters_;
  Coherence& coherence_;
  absl::flat_hash_map<std::uint64_t, Fetch*> fetches_;  // that others may join
  std::vector<cache::Entry*> found_;                    // scratch space for an MGET
  Verifier verifier_;
  Toucher toucher_;
  std::unique_ptr<KeptWrites> kept_writes_;
  CountsByRule counts_;
  Counter fills_declined_;
  Counter refreshes_;
  Counter shared_fetches_;
  Counter barrier_waits_;
};

}  // namespace nearside::core
