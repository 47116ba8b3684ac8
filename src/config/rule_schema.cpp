// The settings in a rule.
#include "fields.hpp"

namespace nearside::config {
namespace {

using namespace std::chrono_literals;

// A rule that sets either limit has a share of its own. An inherited one is not printed, since read
// back it would be a second share.
Field<Rule> of_own_share(const Field<Rule>& limit) {
  return {limit.name,
          [read = limit.read](Rule& rule, const YAML::Node& node) {
            if (rule.share.prefix != rule.prefix) rule.share = {rule.prefix};
            read(rule, node);
          },
          [write = limit.write](const Rule& rule) {
            return rule.share.prefix == rule.prefix ? write(rule) : YAML::Node();
          }};
}

void read_bloom(Rule& rule, const YAML::Node& node) {
  rule.bloom = {rule.prefix, node.IsMap() || parse_switch(scalar(node))};
  if (!node.IsMap()) return;
  for (const auto& item : node) {
    const std::string name = scalar(item.first);
    if (name == "expected_keys") {
      rule.bloom.expected_keys = parse_count(scalar(item.second));
    } else if (name == "false_positives") {
      rule.bloom.false_positives = parse_fraction(scalar(item.second));
      if (rule.bloom.false_positives < 1e-6 || rule.bloom.false_positives > 0.5)
        throw Error("false_positives must be from 0.000001 to 0.5");
    } else {
      throw Error(
          fmt::format("'{}' is neither expected_keys nor false_positives", printable(name)));
    }
  }
}

YAML::Node write_bloom(const Rule& rule) {
  if (!rule.bloom.enabled) return YAML::Node(false);
  YAML::Node node;
  if (rule.bloom.prefix != rule.prefix) return node;
  node["expected_keys"] = rule.bloom.expected_keys;
  node["false_positives"] = fmt::format("{}", rule.bloom.false_positives);
  return node;
}

std::vector<Field<Rule>> make_rule_fields() {
  return {
      toggle<Rule>("cache", AT(cache)),
      choice<Consistency, Rule>("consistency", AT(consistency),
                                {{"bounded", Consistency::bounded},
                                 {"causal", Consistency::causal},
                                 {"strict", Consistency::strict}}),
      duration<Rule>("max_age", AT(max_age), 1ms),
      duration<Rule>("not_found_ttl", AT(not_found_ttl), 0s),
      duration<Rule>("stale_if_error", AT(stale_if_error), 0s),
      choice<ReadFrom, Rule>("read_from", AT(read_from),
                             {{"primary", ReadFrom::primary}, {"replica", ReadFrom::replica}}),
      choice<Priority, Rule>("priority", AT(priority),
                             {{"low", Priority::low},
                              {"normal", Priority::normal},
                              {"high", Priority::high},
                              {"critical", Priority::critical}}),
      of_own_share(size<Rule>("max_memory", AT(share.max_memory), 0)),
      of_own_share(count<Rule>("max_entries", AT(share.max_entries), 0)),
      {"bloom", read_bloom, write_bloom},
      toggle<Rule>("warm", AT(warm)),
      toggle<Rule>("del_invalidates", AT(del_invalidates)),
  };
}

}  // namespace

std::span<const Field<Rule>> rule_fields() {
  static const auto fields = make_rule_fields();
  return fields;
}

}  // namespace nearside::config
