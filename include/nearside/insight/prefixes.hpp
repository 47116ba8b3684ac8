// The busiest key prefixes, found without any rule. Counts halve every five minutes.
//
// "shop:user:7" counts for "shop:" and for "shop:user:". The longer prefixes are shown in place of
// a shorter one if a few of them make up most of it.
#pragma once

#include "nearside/insight/name_table.hpp"

namespace nearside::insight {

enum class Event : std::uint8_t {
  hit,       // or one that would have been, in observe mode
  miss,      // for a reason other than the next three
  changed,   // a miss because the key had been written
  held,      // a miss because the read had to follow something else to Redis
  uncached,  // a read that could never have been a hit
  absent,    // Redis has answered a miss with "no such key"
  write,
  extra_key,  // of a read that counts under its first key
};

class EventCounts {
 public:
  std::uint64_t& operator[](Event event) { return counts_[static_cast<std::size_t>(event)]; }
  std::uint64_t operator[](Event event) const { return counts_[static_cast<std::size_t>(event)]; }
  EventCounts& operator+=(const EventCounts& more);
  void halve(unsigned times);

  std::uint64_t misses() const {
    return (*this)[Event::miss] + (*this)[Event::changed] + (*this)[Event::held];
  }
  std::uint64_t reads() const { return (*this)[Event::hit] + misses() + (*this)[Event::uncached]; }
  std::uint64_t uses() const { return reads() + (*this)[Event::write]; }

  double share_of_reads(Event event) const {
    return std::min(1.0, static_cast<double>((*this)[event]) /
                             static_cast<double>(std::max<std::uint64_t>(reads(), 1)));
  }

 private:
  std::array<std::uint64_t, 8> counts_{};
};

class Prefixes {
 public:
  struct Prefix {
    std::string name;  // empty for the keys that have none
    EventCounts counts;
  };

  void add(Owner owner, std::string_view key, Event event, std::uint64_t times, Time now);
  // Busiest first. None starts with another, apart from the empty one.
  std::vector<Prefix> top(std::size_t limit, const IsVisible& is_visible, Time now);

 private:
  struct Facts {
    EventCounts counts;
    std::size_t parent_size = 0;  // 0 if no shorter prefix is counted
  };

  void age(Time now);

  NameTable<Facts> table_{1024};
};

}  // namespace nearside::insight
