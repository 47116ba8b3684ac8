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

template <typename Group>
void read_members(Group& target, const std::vector<Field<Group>>& fields, const YAML::Node& node) {
  for (const auto& item : node) {
    const auto found = std::ranges::find(fields, scalar(item.first), &Field<Group>::name);
    if (found == fields.end()) {
      std::string names;
      for (const Field<Group>& one : fields)
        names += fmt::format("{}{}", names.empty() ? "" : ", ", one.name);
      throw Error("it takes only " + names);
    }
    try {
      if (!item.second.IsNull()) found->read(target, item.second);
    } catch (const Error& error) {
      throw Error(fmt::format("{}: {}", found->name, error.what()));
    }
  }
}

// A mapping of `fields`; or `false`, to drop what a shorter prefix has set. Any other single value
// is given to `read_short`.
template <typename Group, typename At>
Field<Rule> group(std::string_view name, At at, const std::vector<Field<Group>>& fields,
                  const std::function<void(Group&, const YAML::Node&)>& read_short) {
  const auto read = [=](Rule& rule, const YAML::Node& node) {
    if (!node.IsMap() && (to_lower(scalar(node)) == "false" || to_lower(scalar(node)) == "off")) {
      at(rule).reset();
      return;
    }
    Group& target = at(rule) ? *at(rule) : at(rule).emplace();
    if (!node.IsMap()) read_short(target, node);
    read_members(target, fields, node);
  };
  const auto write = [=](const Rule& rule) {
    if (!at(rule)) return YAML::Node(false);
    YAML::Node node;
    for (const Field<Group>& one : fields) node[std::string(one.name)] = one.write(*at(rule));
    return node;
  };
  return {name, read, write};
}

Field<Rule> adaptive_ttl_field() {
  return group<AdaptiveTtl>(
      "adaptive_ttl", AT(adaptive_ttl),
      {number<AdaptiveTtl>("multiplier", AT(multiplier), 0.001, 1e6),
       duration<AdaptiveTtl>("min", AT(min), 1ms), duration<AdaptiveTtl>("max", AT(max), 1ms)},
      [](AdaptiveTtl&, const YAML::Node& node) {
        if (!parse_switch(scalar(node))) throw Error("write false to turn it off");
      });
}

Field<Rule> loader_field() {
  const auto url = field<Loader>("url", AT(url), parse_http_url, std::mem_fn(&HttpUrl::to_string));
  return group<Loader>(
      "loader", AT(loader),
      {url, duration<Loader>("timeout", AT(timeout), 1ms),
       count<Loader>("concurrency", AT(concurrency), 1), size<Loader>("max_size", AT(max_size), 1),
       text<Loader>("ca_file", AT(ca_file))},
      url.read);
}

void read_fallback(Rule& rule, const YAML::Node& node) {
  if (scalar(node) == rule.prefix) throw Error("it is the rule's own prefix");
  rule.fallback = {rule.prefix, scalar(node)};
}

YAML::Node write_fallback(const Rule& rule) {
  const bool is_own = rule.fallback && rule.fallback->prefix == rule.prefix;
  return is_own ? YAML::Node(rule.fallback->older) : YAML::Node();
}

std::vector<Field<Rule>> make_rule_fields() {
  return {
      toggle<Rule>("cache", AT(cache)),
      choice<Mode, Rule>("mode", AT(mode), in_order<Mode>(mode_names)),
      choice<Consistency, Rule>("consistency", AT(consistency),
                                in_order<Consistency>(consistency_names)),
      duration<Rule>("max_age", AT(max_age), 1ms),
      duration<Rule>("not_found_ttl", AT(not_found_ttl), 0s),
      duration<Rule>("stale_if_error", AT(stale_if_error), 0s),
      choice<ReadFrom, Rule>("read_from", AT(read_from),
                             {{"primary", ReadFrom::primary},
                              {"replica", ReadFrom::replica},
                              {"nearest", ReadFrom::nearest}}),
      choice<Priority, Rule>("priority", AT(priority), in_order<Priority>(priority_names)),
      of_own_share(size<Rule>("max_memory", AT(share.max_memory), 0)),
      of_own_share(count<Rule>("max_entries", AT(share.max_entries), 0)),
      {"bloom", read_bloom, write_bloom},
      toggle<Rule>("warm", AT(warm)),
      toggle<Rule>("del_invalidates", AT(del_invalidates)),
      duration<Rule>("ttl", AT(ttl), 0s),
      number<Rule>("ttl_jitter", AT(ttl_jitter), 0, 0.9),
      duration<Rule>("sliding_ttl", AT(sliding_ttl), 0s),
      {"fallback_prefix", read_fallback, write_fallback},
      number<Rule>("refresh_ahead", AT(refresh_ahead), 0, 0.99),
      number<Rule>("xfetch_beta", AT(xfetch_beta), 0, 1000),
      adaptive_ttl_field(),
      loader_field(),
      toggle<Rule>("persist", AT(persist)),
      choice<Compression, Rule>("compress", AT(compress),
                                {{"none", Compression::none},
                                 {"lz4", Compression::lz4},
                                 {"zstd", Compression::zstd},
                                 {"gzip", Compression::gzip}}),
      size<Rule>("compress_above", AT(compress_above), 0),
      toggle<Rule>("encrypt", AT(encrypt)),
      choice<Durability, Rule>("durability", AT(durability),
                               in_order<Durability>(durability_names)),
  };
}

}  // namespace

std::span<const Field<Rule>> rule_fields() {
  static const auto fields = make_rule_fields();
  return fields;
}

}  // namespace nearside::config
