#include "seeds/history.hpp"

#include <algorithm>

#include <fmt/format.h>

namespace nearside::seeds {
namespace {

using namespace std::chrono_literals;

bool is_pipelined_before(const Event& first, const Event& second) {
  return first.pipeline == second.pipeline && first.place < second.place;
}

std::string describe_write(const Event& write) {
  const double seconds = std::chrono::duration<double>(write.ended - sim::World::beginning).count();
  return fmt::format("the write {} that was answered at {:.6f}", write.id, seconds);
}

class Checker {
 public:
  Checker(const History& history, const Plan& plan) : history_(history), plan_(plan) {
    for (const Event& append : history.appends) appends_[append.id] = &append;
    for (const Put& put : history.puts) puts_[put.event.id] = &put;
    for (const Event& event : history.invalidations)
      invalidations_[event.key].emplace(event.began, &event);
    for (const Event& event : history.hand_offs) {
      Time& given = hand_offs_[event.via][event.ended];
      given = std::max(given, event.began);
      first_hand_offs_.emplace(event.pipeline, &event);
    }
    for (auto& [via, by_end] : hand_offs_) {
      Time latest = long_ago;
      for (auto& [ended, given] : by_end) given = latest = std::max(latest, given);
    }
    is_light_ =
        std::ranges::none_of(plan.clients, [](auto& each) { return each.habit->is_greedy; });
  }

  std::vector<Finding> run() {
    for (const Finding& finding : history_.findings)
      report(finding.what, finding.event, finding.excuse);
    check_appends();
    for (const LogRead& read : history_.log_reads) check_log_read(read);
    for (const Event& read : history_.value_reads) check_value_read(read);
    for (const Access& read : history_.guest_reads) check_access(read);
    std::ranges::sort(broken_, {}, [](auto& each) { return each.event.ended; });
    return broken_;
  }

 private:
  void report(std::string what, const Event& event, Trouble excuse = Trouble::none) {
    if (excuse == Trouble::none || history_.spell_over(event, excuse) == nullptr)
      broken_.push_back({std::move(what), event});
  }

  const Event* find_append(std::string_view id, const std::string& key) const {
    const auto found = appends_.find(id);
    return found != appends_.end() && found->second->key == key ? found->second : nullptr;
  }

  bool is_strict(const Event& read) const {
    return read.key.starts_with("strict:") || plan_.consistency == "strict";
  }

  // With room for split writes, and for the work at both ends.
  Duration one_trip() const {
    return 10ms + 2 * (plan_.to_redis.latency + plan_.to_redis.jitter + plan_.detour);
  }

  // The promise by which the read must see the write; empty if there is none.
  std::string_view promise_between(const Event& write, const Event& read) {
    if (write.outcome != Outcome::done) return {};
    if (is_pipelined_before(write, read)) return "Your writes, in a pipeline";
    if (write.ended >= read.began) return {};
    if (write.via == read.via) return "Your writes";
    if (write.ended < read.began - plan_.max_staleness) return "Others' writes";
    if (is_strict(read)) return "strict";
    if (write.ended < read.began - one_trip() && is_light_ &&
        history_.spell_over({read.via, write.began, read.ended}, Trouble::slowness) == nullptr)
      return "Others' writes, within one trip";
    if (plan_.consistency == "bounded") return {};
    const auto own = first_hand_offs_.find(read.pipeline);
    if (own != first_hand_offs_.end() && own->second->place < read.place)
      return "Hand-offs, in a pipeline";
    const auto& by_end = hand_offs_[read.via];
    const auto next = by_end.upper_bound(read.began);
    return next != by_end.begin() && write.ended <= std::prev(next)->second ? "Hand-offs" : "";
  }

  void check_appends() {
    std::map<std::string_view, std::size_t> places;
    for (const auto& [key, log] : history_.final_logs) {
      const Event* before = nullptr;
      for (std::size_t at = 0; at < log.size(); at += id_size) {
        const std::string_view id = std::string_view(log).substr(at, id_size);
        const Event* append = find_append(id, key);
        if (append == nullptr)
          return report("Transparent: Redis holds what nobody wrote",
                        {.began = {}, .ended = {}, .key = key});
        if (!places.emplace(id, at).second) report("Once: a write ran twice", *append);
        if (append->outcome == Outcome::did_not_run) report("Once: a refused write ran", *append);
        if (before != nullptr && is_pipelined_before(*append, *before) &&
            append->outcome == Outcome::done && before->outcome == Outcome::done)
          report("Transparent: a pipeline's writes ran out of order", *append);
        order_[key].push_back(before = append);
      }
    }
    for (const Event& append : history_.appends) {
      if (places.contains(append.id) || append.outcome != Outcome::done) continue;
      report("Transparent: an answered write is lost", append, Trouble::loss);
    }
  }

  void check_log_read(const LogRead& read) {
    const Event& event = read.event;
    const std::vector<const Event*>& order = order_[event.key];
    const auto log = history_.final_logs.find(event.key);
    const std::string_view held =
        log != history_.final_logs.end() ? log->second : std::string_view();
    if (read.size > order.size() ||
        (read.checksum && *read.checksum != checksum(held.substr(0, read.size * id_size)))) {
      const bool was_written = !read.checksum || find_append(event.id, event.key) != nullptr;
      return report("Transparent: a read saw what Redis does not hold", event,
                    was_written ? Trouble::loss : Trouble::none);
    }
    if (read.size > 0 && is_pipelined_before(event, *order[read.size - 1]))
      report("Transparent: a write overtook a read", event, Trouble::loss);

    // What follows a write that began after the read has ended ran later still.
    for (std::size_t i = read.size; i < order.size() && order[i]->began <= event.ended; ++i) {
      if (const auto promise = promise_between(*order[i], event); !promise.empty())
        return report(fmt::format("{}: a read lacks {}", promise, describe_write(*order[i])), event,
                      Trouble::loss);
    }
    if (is_strict(event)) check_strict_order(read);
  }

  // Reads are recorded in the order in which they end.
  void check_strict_order(const LogRead& read) {
    if (history_.spell_over(read.event, Trouble::loss) != nullptr) return;
    std::map<Time, std::size_t>& seen = seen_strictly_[read.event.key];
    const auto later = seen.lower_bound(read.event.began);
    if (later != seen.begin() && std::prev(later)->second > read.size)
      report("strict: a read saw less than one before it", read.event);
    if (seen.empty() || seen.rbegin()->second < read.size) seen[read.event.ended] = read.size;
  }

  // Keys of the other families may expire, or be invalidated.
  void check_value_read(const Event& read) {
    Put absence{{}, never, long_ago};
    const auto found = puts_.find(read.id);
    if (read.id.empty() && !read.key.starts_with("packed:") && !read.key.starts_with("large:"))
      return;
    const Put& put = found != puts_.end() ? *found->second : absence;
    if (!read.id.empty() &&
        (put.event.key != read.key || put.event.outcome == Outcome::did_not_run))
      return report("Transparent: a read saw what nobody wrote", read);
    if (read.began > put.expires) report("Expiry: a read saw " + describe_write(put.event), read);

    // Redis can lose an invalidation, the end of a lease, or a part of the tag index.
    const Event since{read.via, std::min(put.as_of, put.event.began), read.ended};
    if (history_.spell_over(since, Trouble::loss) != nullptr) return;
    const auto& later = invalidations_[read.key];
    for (auto each = later.upper_bound(put.as_of); each != later.end() && each->first <= read.ended;
         ++each) {
      if (const auto promise = promise_between(*each->second, read); !promise.empty())
        return report(fmt::format("{}: a read saw a value from before {}", promise,
                                  describe_write(*each->second)),
                      read);
    }
  }

  // A change that is made elsewhere may take about a second to show.
  void check_access(const Access& read) {
    const Event& event = read.event;
    bool was_allowed = read.family == "hot";
    bool may_be_right = false;
    for (const Access& change : history_.rights) {
      if (change.guest != read.guest || change.family != read.family) continue;
      if (change.event.began > event.ended) break;
      const bool is_at_once = change.event.via == event.via || !read.is_allowed;
      const Duration lag = is_at_once ? 0s : 1500ms + plan_.max_staleness;
      if (change.event.ended + lag >= event.began)
        may_be_right = may_be_right || was_allowed == read.is_allowed;
      was_allowed = change.is_allowed;
    }
    if (may_be_right || was_allowed == read.is_allowed) return;
    report(read.is_allowed ? "Access: " + read.guest + " read a key without the right to"
                           : "Transparent: " + read.guest + " was refused a key",
           event);
  }

  const History& history_;
  const Plan& plan_;
  bool is_light_;  // no client holds a lane up
  std::vector<Finding> broken_;
  std::unordered_map<std::string_view, const Event*> appends_;  // by ID
  std::unordered_map<std::string_view, const Put*> puts_;
  std::map<std::string, std::vector<const Event*>> order_;  // of each log's appends
  std::map<std::string, std::multimap<Time, const Event*>> invalidations_;
  std::map<int, std::map<Time, Time>> hand_offs_;  // the latest start of any that had ended by then
  std::map<std::uint64_t, const Event*> first_hand_offs_;  // in each pipeline
  std::map<std::string, std::map<Time, std::size_t>> seen_strictly_;
};

}  // namespace

const Spell* History::spell_over(const Event& event, Trouble least) const {
  const auto covers = [&](const Spell& spell) {
    if (spell.trouble < least || spell.from > event.ended || spell.until < event.began)
      return false;
    if (least == Trouble::loss)
      return event.key.empty() ||
             spell.slots[static_cast<std::size_t>(upstream::slot_of(event.key))];
    return spell.pod == everywhere || event.via < 0 || spell.pod == event.via / 1000;
  };
  const auto found = std::ranges::find_if(spells, covers);
  return found != spells.end() ? &*found : nullptr;
}

std::string History::new_id() {
  constexpr std::string_view digits =
      "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";
  std::string id;
  for (std::uint64_t left = ++numbers_given; id.size() < id_size; left /= digits.size())
    id.insert(id.begin(), digits[left % digits.size()]);
  return id;
}

std::vector<Finding> check(const History& history, const Plan& plan) {
  return Checker(history, plan).run();
}

}  // namespace nearside::seeds
