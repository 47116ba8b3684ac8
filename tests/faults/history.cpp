#include "faults/history.hpp"

#include <algorithm>
#include <unordered_map>

#include <fmt/format.h>

namespace nearside::test {
namespace {

std::string describe(const Event& event) {
  const auto micros = [](Time time) { return time.time_since_epoch().count() / 1000; };
  return fmt::format("[{} via {}, {} to {} us, outcome {}]", event.key, event.via,
                     micros(event.began), micros(event.ended), static_cast<int>(event.outcome));
}

bool is_pipelined_before(const Event& first, const Event& second) {
  return first.pipeline == second.pipeline && first.place < second.place;
}

bool holds(const Failover& failover, std::string_view key) {
  return failover.slots[static_cast<std::size_t>(upstream::slot_of(key))];
}

class Checker {
 public:
  explicit Checker(const History& history) : history_(history), verdict_{history.broken} {
    for (const Event& append : history.appends) appends_[append.value] = &append;
    for (const Put& put : history.puts) puts_[put.event.value] = &put;
    for (const Event& event : history.invalidations) invalidations_[event.key].push_back(&event);
    for (const Event& event : history.hand_offs) {
      hand_offs_[event.via][event.ended] = event.began;
      first_hand_offs_.emplace(event.pipeline, event.place);
    }
    for (auto& [via, by_end] : hand_offs_) {
      Time latest = long_ago;
      for (auto& [ended, began] : by_end) began = latest = std::max(latest, began);
    }
  }

  Verdict run() {
    check_appends();
    for (const Event& read : history_.log_reads) check_log_read(read);
    for (const Event& read : history_.value_reads) check_value_read(read);
    check_counters();
    if (history_.was_gentle) check_errors();
    return verdict_;
  }

 private:
  void report(std::string_view what, const Event& event, const Event* other = nullptr) {
    verdict_.broken.push_back(
        fmt::format("{}: {} {}", what, describe(event), other != nullptr ? describe(*other) : ""));
  }

  std::string_view final_value(const std::string& key) const {
    return history_.final_values.at(key);
  }

  const Event* append_at(std::string_view log, std::size_t at, const std::string& key) const {
    const auto found = appends_.find(log.substr(at, id_size));
    return found != appends_.end() && found->second->key == key ? found->second : nullptr;
  }

  // The failover in which Redis may have lost this write, if any.
  const Failover* loss_of(const Event& write) const {
    for (const Failover& failover : history_.failovers) {
      const bool ran_late = write.ended > failover.replicated || write.outcome == Outcome::unknown;
      if (holds(failover, write.key) && ran_late && write.began < failover.killed) return &failover;
    }
    return nullptr;
  }

  bool spans_failover(Time from, Time to) const {
    return std::ranges::any_of(history_.failovers, [&](const Failover& failover) {
      return from < failover.killed + staleness && to > failover.replicated;
    });
  }

  // The promise by which the read must see the write; empty if there is none.
  std::string_view promise_between(const Event& write, const Event& read) {
    if (write.outcome != Outcome::done) return {};
    if (is_pipelined_before(write, read)) return "Your writes, in a pipeline";
    if (write.ended >= read.began) return {};
    if (write.via == read.via) return "Your writes";
    if (write.ended < read.began - staleness) return "Others' writes";
    if (read.key.starts_with("strict:")) return "strict";
    const auto own = first_hand_offs_.find(read.pipeline);
    if (own != first_hand_offs_.end() && own->second < read.place)
      return "Hand-offs, in a pipeline";
    const auto& by_end = hand_offs_[read.via];
    const auto next = by_end.lower_bound(read.began);
    return next != by_end.begin() && write.ended < std::prev(next)->second ? "Hand-offs" : "";
  }

  void check_appends() {
    std::unordered_map<std::string_view, int> copies;
    for (const auto& [key, log] : history_.final_values) {
      for (std::size_t at = 0; at < log.size(); at += id_size)
        ++copies[std::string_view(log).substr(at, id_size)];
    }
    for (const Event& append : history_.appends) {
      const int count = copies[append.value];
      if (count > 1) report("Once: a write ran twice", append);
      if (count > 0 && append.outcome == Outcome::did_not_run)
        report("Once: a write that was 'not sent' ran", append);
      if (count > 0 || append.outcome != Outcome::done) continue;
      if (loss_of(append) != nullptr) {
        ++verdict_.lost_by_redis;
      } else {
        report("Transparent: an answered write is lost", append);
      }
    }
  }

  void check_log_read(const Event& read) {
    const std::string_view log = final_value(read.key);
    const std::string_view seen = read.value;
    std::size_t shared = std::min(seen.size(), log.size());
    while (seen.substr(0, shared) != log.substr(0, shared))
      shared = (shared - 1) / id_size * id_size;

    for (std::size_t at = shared; at < seen.size(); at += id_size) {
      const Event* append = append_at(seen, at, read.key);
      const Failover* loss = append != nullptr ? loss_of(*append) : nullptr;
      if (loss == nullptr) return report("Transparent: Redis never held this", read, append);
      if (read.began > loss->killed + staleness)
        return report("Others' writes: a lost write is still served", read, append);
    }
    const Event* newest = seen.empty() ? nullptr : append_at(seen, seen.size() - id_size, read.key);
    if (newest != nullptr && is_pipelined_before(read, *newest))
      report("Transparent: a write overtook a read", read, newest);

    for (std::size_t at = shared; at < log.size(); at += id_size) {
      const Event* missed = append_at(log, at, read.key);
      if (missed == nullptr) return report("Transparent: nobody wrote this", read);
      if (missed->began > read.ended) return;  // and the rest ran later still
      if (const auto promise = promise_between(*missed, read); !promise.empty())
        return report(promise, read, missed);
    }
  }

  void check_value_read(const Event& read) {
    if (read.value.empty()) return;
    const auto found = puts_.find(read.value);
    if (found == puts_.end() || found->second->event.key != read.key ||
        found->second->event.outcome == Outcome::did_not_run) {
      return report("Transparent: nobody wrote this", read);
    }
    const Put& put = *found->second;
    if (read.began > put.expires) report("Expiry", read, &put.event);
    // Redis can lose an invalidation, a lease's end or a part of the index.
    if (spans_failover(std::min(put.as_of, put.event.began) - staleness, read.ended)) return;
    for (const Event* invalidation : invalidations_[read.key]) {
      if (invalidation->began <= put.as_of) continue;
      if (const auto promise = promise_between(*invalidation, read); !promise.empty())
        return report(fmt::format("{}, after an invalidation", promise), read, invalidation);
    }
  }

  void check_errors() {
    for (const Event& error : history_.errors) {
      const auto is_alike = [&](const Event& other) {
        return other.via == directly && other.began <= error.ended + staleness &&
               error.began <= other.ended + staleness;
      };
      if (std::ranges::none_of(history_.errors, is_alike))
        report("No worse: no direct client got " + error.value, error);
    }
  }

  // A lock is never released after a write of unknown outcome, so that can only be the last.
  void check_counters() {
    std::map<std::string, std::vector<const Event*>> by_counter;
    for (const Event& event : history_.increments) by_counter[event.key].push_back(&event);
    for (auto& [key, events] : by_counter) {
      std::ranges::sort(events, {}, &Event::began);
      const std::string lock = "lock" + key.substr(key.find(':'));
      if (std::ranges::any_of(history_.failovers, [&](const Failover& failover) {
            return holds(failover, key) || holds(failover, lock);
          })) {
        continue;
      }
      std::size_t count = 0;
      for (const Event* event : events) {
        if (event->value != std::to_string(count + 1))
          return report("Hand-offs: a counter under a lock lost count", *event);
        if (event->outcome == Outcome::done) ++count;
      }
      const std::string_view last = final_value(key).empty() ? "0" : final_value(key);
      const bool is_unsure = events.back()->outcome == Outcome::unknown;
      if (last != std::to_string(count) && !(is_unsure && last == events.back()->value))
        report("Hand-offs: a counter under a lock ended wrong", *events.back());
    }
  }

  const History& history_;
  Verdict verdict_;
  std::unordered_map<std::string_view, const Event*> appends_;  // by ID
  std::unordered_map<std::string_view, const Put*> puts_;
  std::map<std::string, std::vector<const Event*>> invalidations_;
  std::map<int, std::map<Time, Time>> hand_offs_;  // the latest start of any that had ended by then
  std::map<std::uint64_t, std::size_t> first_hand_offs_;  // the place in each pipeline
};

}  // namespace

void History::add(History other) {
  const auto take = [&](auto member) {
    std::ranges::move(other.*member, std::back_inserter(this->*member));
  };
  for (const auto events :
       {&History::appends, &History::log_reads, &History::invalidations, &History::value_reads,
        &History::increments, &History::hand_offs, &History::errors}) {
    take(events);
  }
  take(&History::puts);
  take(&History::broken);
}

Verdict check(const History& history) {
  return Checker(history).run();
}

}  // namespace nearside::test
