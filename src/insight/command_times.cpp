#include "nearside/insight/command_times.hpp"

#include <utility>

#include "nearside/command/table.hpp"

namespace nearside::insight {

CommandTimes::CommandTimes() : other_(static_cast<Id>(command::all_specs().size())) {
  for (const command::Spec& spec : command::all_specs()) rows_.push_back({spec.name});
  rows_.push_back({"other"});
  untimed_.reserve(rows_.size());
}

CommandTimes::Id CommandTimes::id_of(const command::Call& call) {
  if (call.kind == command::Kind::unknown) return other_;
  if (call.kind != command::Kind::added) return command::id_of(*call.spec);
  const auto [found, is_new] = added_.try_emplace(call.spec, static_cast<Id>(rows_.size()));
  if (is_new) rows_.push_back({call.spec->name});
  return found->second;
}

void CommandTimes::time_local(Duration duration) {
  for (const Id id : untimed_) rows_[id].local.add(duration, std::exchange(rows_[id].untimed, 0));
  untimed_.clear();
}

Histogram CommandTimes::total(Histogram Row::* way) const {
  Histogram sum;
  for (const Row& row : rows_) sum += row.*way;
  return sum;
}

}  // namespace nearside::insight
