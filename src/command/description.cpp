#include "nearside/command/description.hpp"

#include <algorithm>
#include <array>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::command {
namespace {

// The columns of a command's row in COMMAND INFO. Redis 6 has only the first seven.
enum Column : std::uint8_t {
  name,
  arity,
  flags,
  first_key,
  last_key,
  key_step,
  categories,
  tips,
  key_specs,
  subcommands,
  columns
};

class Row {
 public:
  explicit Row(std::string_view frame) : cells_(resp::elements_of(frame)) {
    cells_.resize(columns);
  }

  std::string_view operator[](Column column) const { return cells_[column]; }
  std::int64_t number(Column column) const { return resp::integer_of(cells_[column]).value_or(0); }
  bool has(Column column, std::string_view word) const {
    return std::ranges::count(resp::scalars_of(cells_[column]), word) > 0;
  }

 private:
  std::vector<std::string_view> cells_;
};

std::int8_t small(std::int64_t number) {
  return static_cast<std::int8_t>(number);
}

// A number in the part of a key specification that says where keys begin, or how they are found.
std::optional<std::int64_t> number_in(std::string_view key_spec, std::string_view part,
                                      std::string_view field) {
  return resp::integer_of(
      resp::field_of(resp::field_of(resp::field_of(key_spec, part), "spec"), field));
}

// Keys that follow their count, perhaps behind one that is the first argument.
KeySpec read_counted_keys(const Row& row, std::int64_t least_args) {
  std::vector<std::string_view> specs = resp::elements_of(row[key_specs]);
  const bool has_lone = specs.size() == 2 && number_in(specs[0], "begin_search", "index") == 1 &&
                        number_in(specs[0], "find_keys", "lastkey") == 0;
  if (specs.size() != (has_lone ? 2U : 1U)) return {};
  const std::int64_t count_at = number_in(specs.back(), "begin_search", "index").value_or(0);
  const std::int64_t step = number_in(specs.back(), "find_keys", "keystep").value_or(0);
  const bool is_counted = number_in(specs.back(), "find_keys", "keynumidx") == 0 &&
                          number_in(specs.back(), "find_keys", "firstkey") == 1;
  if (!is_counted || count_at < 1 || count_at >= least_args || step < 1 || step > INT8_MAX)
    return {};
  return {small(has_lone ? 1 : 0), small(has_lone ? 1 : 0), small(step), small(count_at)};
}

KeySpec read_keys(const Row& row, std::int64_t least_args) {
  if (row.has(flags, "movablekeys")) return read_counted_keys(row, least_args);
  const std::int64_t first = row.number(first_key);
  const std::int64_t last = row.number(last_key) + (row.number(last_key) < 0 ? least_args : 0);
  const std::int64_t step = row.number(key_step);
  if (first < 1 || first > last || last >= least_args || step < 1 || step > INT8_MAX) return {};
  return {small(first), small(row.number(last_key)), small(step)};
}

Spread read_spread(const Row& row) {
  using enum Spread::Merge;
  constexpr auto merges =
      std::to_array<std::pair<std::string_view, Spread::Merge>>({{"all_succeeded", same},
                                                                 {"one_succeeded", any},
                                                                 {"agg_sum", sum},
                                                                 {"agg_min", least},
                                                                 {"agg_logical_and", least},
                                                                 {"agg_max", most},
                                                                 {"agg_logical_or", most}});
  // Only code of its own could merge such replies.
  if (row.has(tips, "response_policy:special")) return {};
  Spread spread;
  if (row.has(tips, "request_policy:all_shards")) spread.nodes = Spread::Nodes::primaries;
  if (row.has(tips, "request_policy:all_nodes")) spread.nodes = Spread::Nodes::all;
  for (const auto& [policy, merge] : merges) {
    if (row.has(tips, "response_policy:" + std::string(policy))) spread.merge = merge;
  }
  return spread;
}

std::optional<Spec> read_spec(const Row& row) {
  const std::int64_t least_args = std::abs(row.number(arity));
  if (least_args < 1 || least_args > INT8_MAX) return std::nullopt;
  Spec spec{.name = "",
            .arity = small(row.number(arity)),
            .flags = flag::of_any_unknown,
            .keys = read_keys(row, least_args),
            .shape = resp::Shape::unknown,
            .kind = Kind::unknown,
            .spread = read_spread(row)};
  const bool has_keys = spec.keys.first != 0 || spec.keys.count_at != 0;
  if (!row.has(flags, "readonly") || row.has(flags, "write") || row.has(flags, "may_replicate")) {
    spec.flags |= flag::of_unknown_write;
  } else {
    spec.flags |= has_keys ? flag::reads : flag::reads | flag::any_key;
  }
  if (row.has(flags, "blocking") || row.has(categories, "@blocking"))
    spec.flags |= flag::blocks | flag::hands_off;
  return spec;
}

}  // namespace

Description::Description(std::string_view row) : spec_(read_spec(Row(row))) {
  for (const std::string_view frame : resp::elements_of(Row(row)[subcommands])) {
    const Row sub(frame);
    const std::string_view full_name = resp::text_of(sub[name]);
    if (const std::optional<Spec> spec = read_spec(sub))
      subcommands_.emplace(to_lower(full_name.substr(full_name.find('|') + 1)), *spec);
  }
}

const Spec* Description::spec_for(resp::Args args) const {
  const Spec* spec = spec_ ? &*spec_ : nullptr;
  if (args.size() > 1 && !subcommands_.empty()) {
    const auto found = subcommands_.find(to_lower(args[1].substr(0, 64)));
    if (found != subcommands_.end()) spec = &found->second;
  }
  return spec != nullptr && has_arity(args, spec->arity) ? spec : nullptr;
}

}  // namespace nearside::command
