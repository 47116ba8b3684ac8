// How often each command has run, and how long it took from its arrival until its reply was ready.
#pragma once

#include <map>
#include <vector>

#include "nearside/base/histogram.hpp"
#include "nearside/command/call.hpp"

namespace nearside::insight {

class CommandTimes {
 public:
  using Id = std::uint16_t;

  struct Row {
    std::string_view name;
    std::uint64_t calls = 0;
    std::uint64_t untimed = 0;  // answered here in the turn under way
    Histogram local = {};
    Histogram forwarded = {};
  };

  CommandTimes();

  // A command of the table has its own number there. Unknown ones share the row "other".
  Id id_of(const command::Call& call);
  Id other() const { return other_; }
  const std::vector<Row>& rows() const { return rows_; }

  void count(Id id) { ++rows_[id].calls; }
  void time_forwarded(Id id, Duration duration) { rows_[id].forwarded.add(duration); }
  // What is answered here is timed once for a client's whole turn.
  void note_local(Id id) {
    if (rows_[id].untimed++ == 0) untimed_.push_back(id);
  }
  bool has_untimed() const { return !untimed_.empty(); }
  void time_local(Duration duration);

  Histogram total(Histogram Row::* way) const;

 private:
  std::vector<Row> rows_;
  Id other_;
  std::map<const command::Spec*, Id> added_;
  std::vector<Id> untimed_;
};

}  // namespace nearside::insight
