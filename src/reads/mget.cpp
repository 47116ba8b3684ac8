// MGET keeps an entry for each key, and asks Redis only for those that it lacks.
//
// The cached values are looked up again when the reply comes. Invalidations and replies share one
// wire, so an entry that is still there then is what Redis held when it ran the MGET, and the whole
// is one moment's view. If one has gone, each client sends its whole MGET again.
#include <algorithm>

#include "fetch.hpp"
#include "hit_rules.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "prefetch.hpp"

namespace nearside::core {
namespace {

using cache::Absence;
using config::Consistency;

cache::Entry* find_value(Lookup& lookup, upstream::Lane& lane, upstream::Slot slot,
                         std::string_view name) {
  return lookup.find(lane, slot, {lane.scope(), command_of_mget_entries(lane), name, {}});
}

enum class Source : std::uint8_t { cache, redis, redis_and_fill };

class MgetFetch final : public Fetch {
 public:
  MgetFetch(Reads& reads, const ChosenLane& chosen, const command::Call& call,
            std::vector<Source> sources, const std::vector<cache::Origin>& origins)
      : Fetch(reads, chosen.lane, chosen.target.slot, call), sources_(std::move(sources)) {
    for (std::size_t i = 0; i < sources_.size(); ++i) {
      names_.push_back(own(call.keys[i], call.bytes));
      if (sources_[i] == Source::redis_and_fill) fill_.add_key(names_.back(), origins[i]);
    }
    if (std::ranges::count(sources_, Source::redis) == 0) allow_joining();
  }

  // For each key that is asked for.
  void compare_with(Predicted predicted) { predicted_ = std::move(predicted); }

  std::string command() const {
    std::vector<std::string_view> asked{"MGET"};
    for (std::size_t i = 0; i < sources_.size(); ++i) {
      if (sources_[i] != Source::cache) asked.push_back(names_[i]);
    }
    return resp::command(asked);
  }

 private:
  bool may_go_again() const override { return std::ranges::count(sources_, Source::cache) > 0; }

  void finish(std::string_view frame) override {
    reads_.verifier().compare(predicted_, frame);
    // Before filling, which could evict the cached values.
    Buffer whole;
    const bool is_partial = may_go_again();
    const bool complete = !is_partial || merge(frame, whole);
    fill(frame);
    if (complete) {
      answer(is_partial ? whole.view() : frame, resp::Shape::plain);
    } else {
      for (Waiter& waiter : waiters_) send_again(waiter);
    }
  }

  bool merge(std::string_view frame, Buffer& out) {
    Lookup lookup(reads_.forwarder().coherence(), reads_.forwarder().topology(), read_clock(),
                  sent);
    resp::Reader fetched(frame);
    fetched.next();
    resp::write_array(out, sources_.size());
    for (std::size_t i = 0; i < sources_.size(); ++i) {
      if (sources_[i] != Source::cache) {
        out.append(fetched.next_value());
      } else if (const cache::Entry* entry = find_value(lookup, lane_, slot_, names_[i])) {
        out.append(entry->value());
      } else {
        return false;
      }
    }
    return true;
  }

  void fill(std::string_view frame) {
    resp::Reader fetched(frame);
    fetched.next();
    std::size_t index = 0;
    for (std::size_t i = 0; i < sources_.size(); ++i) {
      const Source source = sources_[i];
      if (source == Source::cache) continue;
      const std::string_view value = fetched.next_value();
      if (!waiters_.empty() && sources_.size() > 1) note_value(names_[i], value);
      if (source == Source::redis) continue;
      // MGET also gives a null for a key of another type, where GET gives an error.
      if (!value.empty() && (!resp::is_null(value) || fill_.is_absent(index))) {
        fill_.store(index, {command_of_mget_entries(lane_), {}, value, sent});
      }
      ++index;
    }
  }

  void note_value(std::string_view key, std::string_view value) {
    const Client& client = waiters_[0].reply.client();
    if (resp::is_null(value)) {
      reads_.recorder().note(client, key, insight::Event::absent);
    } else {
      reads_.recorder().note_size(client, key, {.reply = value.size()});
    }
  }

  Predicted predicted_;
  std::vector<std::string_view> names_;
  std::vector<Source> sources_;
};

}  // namespace

Step Reads::ask_for_missing(Client& client, const ChosenLane& chosen, const command::Call& call) {
  const command::Keys& keys = call.keys;
  auto level = Consistency::bounded;
  for (std::size_t i = 0; i < keys.size(); ++i)
    level = std::max(level, settings_.rules.match(keys[i]).consistency);
  Fetch* fetch = call.options.fresh ? nullptr : find_fetch(client, chosen.lane, call, level);
  if (fetch == nullptr) {
    if (const auto step = forwarder_.check_before_sending(client, chosen.lane.connection(), call))
      return *step;
  }
  if (fetch == nullptr &&
      keys.size() * memory::cost_of_key > forwarder_.budget().shares().buffers() / 2) {
    count_uncached(client, keys[0]);
    forwarder_.forward(client, chosen, call);
    return Step::done;
  }

  // A second MGET would run after reads that the client sent later, which `strict` does not allow.
  const bool may_use_cache = level != Consistency::strict && !call.options.fresh;
  Lookup lookup(coherence_, topology_, client.now(), client.arrival());
  std::vector<Source> sources(keys.size(), Source::redis);
  std::vector<cache::Origin> origins(keys.size());
  std::size_t cached_bytes = 0;
  std::size_t cached_keys = 0;
  bool is_first_miss = true;
  Predicted predicted;
  for (std::size_t i = 0; i < keys.size(); ++i) {
    const std::uint16_t rule = settings_.rules.index_for(keys[i]);
    const cache::Key key{chosen.lane.scope(), command_of_mget_entries(chosen.lane), keys[i], {}};
    const bool is_cached = chosen.lane.caches(settings_.rules.all()[rule]);
    if (!is_cached || coherence_.is_being_written(key.name_hash)) {
      count_miss(client, key, rule, is_cached ? Absence::barrier : Absence::not_cacheable);
    } else if (cache::Entry* entry = lookup.find(chosen.lane, chosen.target.slot, key);
               entry == nullptr || !may_use_cache || lookup.awaited_owner() != nullptr ||
               cached_keys + 1 == keys.size() ||
               cached_bytes + entry->value().size() > client.largest_built_reply()) {
      // At least one key is asked for, since it is the reply that vouches for the others.
      count_miss(client, key, rule, entry == nullptr ? lookup.miss() : Absence::barrier);
      const auto origin = entry != nullptr || fetch != nullptr
                              ? cache::Origin::seen
                              : admit_fill(key, std::exchange(is_first_miss, false));
      if (origin) sources[i] = Source::redis_and_fill;
      origins[i] = origin.value_or(cache::Origin::seen);
    } else if (!coherence_.rule_of(*entry).serves()) {
      predicted.elements.resize(i - cached_keys);
      predicted.elements.push_back(count_would_hit(client, *entry));
    } else {
      count_hit(client, *entry, nullptr, key.name_hash);
      sources[i] = Source::cache;
      cached_bytes += entry->value().size();
      ++cached_keys;
    }
  }
  if (fetch == nullptr) {
    auto own = std::make_unique<MgetFetch>(*this, chosen, call, std::move(sources), origins);
    own->compare_with(std::move(predicted));
    const std::string command = own->command();
    fetch = &Fetch::start(std::move(own), command);
  }
  fetch->add_waiter(client, call, chosen.order_of_reads());
  return Step::done;
}

void Reads::refresh_value(Client& client, cache::Entry& entry) {
  const Target target{topology_.slot_for(entry.name())};
  const std::string_view name = entry.name();
  const ChosenLane chosen = forwarder_.lane_for_read(client, {&name, {}, 1}, target);
  if (!begin_refresh(client, chosen, entry)) return;
  fill_value(chosen, name, cache::Origin::seen);
}

void Reads::fill_value(const ChosenLane& chosen, std::string_view key, cache::Origin origin) {
  const std::string bytes = resp::command({"MGET", key});
  const auto args = resp::split_request(bytes);
  Fetch::start(
      std::make_unique<MgetFetch>(*this, chosen, command::classify(args, bytes),
                                  std::vector{Source::redis_and_fill}, std::vector{origin}),
      bytes);
}

// `find` gives the entry for a key.
template <typename Find>
std::optional<Step> Reads::serve_if_cached(Client& client, const command::Keys& keys, Find find,
                                           bool& would_hit) {
  Lookup lookup(coherence_, topology_, client.now(), client.arrival());
  std::vector<cache::Entry*>& entries = found_;
  entries.clear();
  std::size_t bytes = 0;
  for (std::size_t i = 0; i < keys.size(); ++i) {
    if (i % prefetch_batch == 0) prefetch_entries(coherence_.store(), keys, i);
    cache::Entry* entry = find(lookup, keys[i]);
    if (entry == nullptr) return std::nullopt;
    entries.push_back(entry);
    bytes += entry->value().size();
  }
  if (bytes > client.largest_built_reply() || !is_usable(client, lookup)) return std::nullopt;
  would_hit = lookup.is_observed();
  if (would_hit) return std::nullopt;
  if (lookup.lagging_lane() != nullptr) return wait_for_barrier(client, lookup);

  Buffer& out = client.out();
  resp::write_array(out, entries.size());
  for (cache::Entry* entry : entries) {
    count_hit(client, *entry);
    if (is_due_for_refresh(coherence_, *entry, client.now())) refresh_value(client, *entry);
    resp::write_reply(out, entry->value(), resp::Shape::plain, client.session().protocol());
  }
  return Step::done;
}

Predicted Reads::count_found_as_would_hit(Client& client) {
  Predicted predicted;
  for (cache::Entry* entry : found_) {
    predicted.elements.push_back(count_would_hit(client, *entry));
    if (is_due_for_refresh(coherence_, *entry, client.now())) refresh_value(client, *entry);
  }
  return predicted;
}

Step Reads::serve_mget(Client& client, const ChosenLane& chosen, const command::Call& call) {
  const auto find = [&](Lookup& lookup, std::string_view name) {
    return find_value(lookup, chosen.lane, chosen.target.slot, name);
  };
  if (!call.options.fresh) {
    bool would_hit = false;
    if (const auto step = serve_if_cached(client, call.keys, find, would_hit)) return *step;
    if (would_hit)
      return observe(client, chosen, call, [&] { return count_found_as_would_hit(client); });
    if (const auto step = serve_absent(client, chosen, call)) return *step;
  }
  if (chosen.is_for_hits_only) return send_alone(client, chosen.target, call);
  return ask_for_missing(client, chosen, call);
}

std::optional<Step> Reads::serve_cached_mget(Client& client, const command::Call& call) {
  const auto find = [&](Lookup& lookup, const std::string_view& name) -> cache::Entry* {
    const Target target{upstream::slot_of(name)};
    if (!forwarder_.may_take_lane(client, target.slot, true)) return nullptr;
    return find_value(lookup, forwarder_.lane_for_read(client, {&name, {}, 1}, target).lane,
                      target.slot, name);
  };
  bool would_hit = false;  // its parts are then observed one by one
  return serve_if_cached(client, call.keys, find, would_hit);
}

}  // namespace nearside::core
