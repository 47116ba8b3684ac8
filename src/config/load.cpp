#include "nearside/config/load.hpp"

#include <algorithm>

#include <absl/strings/ascii.h>
#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "yaml_reader.hpp"

namespace nearside::config {
namespace {

constexpr std::string_view variable_prefix = "NEARSIDE_";

// Only lists are YAML here. Any other value is taken as it stands, so a password needs no quotes.
void assign(Settings& settings, const Rule& base_rule, const Assignment& assignment) {
  YamlReader reader(settings, base_rule, assignment.origin, false);
  const std::string& value = assignment.value;
  const bool is_list =
      assignment.name == "rules" ||
      (assignment.name == "listen" && value.starts_with('[') && value.ends_with(']'));
  reader.read_setting(assignment.name, is_list ? reader.parse(value) : YAML::Node(value),
                      YAML::Mark::null_mark());
}

std::optional<std::string> setting_for(std::string_view variable) {
  if (variable == "NEARSIDE_RULES") return "rules";
  for (const auto& field : settings_fields()) {
    std::string spelled = absl::AsciiStrToUpper(std::string(field.name));
    std::ranges::replace(spelled, '.', '_');
    if (variable.substr(variable_prefix.size()) == spelled) return std::string(field.name);
  }
  return std::nullopt;
}

void read_environment(const std::vector<std::string>& environment, const Rule& base_rule,
                      Loaded& loaded) {
  for (const std::string& entry : environment) {
    const std::size_t equals = entry.find('=');
    if (!entry.starts_with(variable_prefix) || equals == std::string::npos) continue;
    const std::string variable = entry.substr(0, equals);
    const std::string value = entry.substr(equals + 1);
    if (const auto name = setting_for(variable)) {
      if (!value.empty()) assign(loaded.settings, base_rule, {variable, *name, value});
    } else {
      loaded.warnings.push_back(fmt::format("ignoring {}: no such setting", printable(variable)));
    }
  }
}

void check_tls(const TlsSettings& tls, std::string_view section) {
  if (tls.cert_file.empty() != tls.key_file.empty()) {
    throw Error(fmt::format("{0}.cert_file and {0}.key_file go together", section));
  }
}

void check_regions(const Settings& settings) {
  const RegionSettings& regions = settings.regions;
  const BrokerUrl& url = regions.broker;
  if (!regions.is_on() && regions != RegionSettings())
    throw Error("the settings under regions need regions.broker");
  if (!regions.is_on()) return;
  if (regions.name.empty()) throw Error("regions.broker needs regions.name");
  if (regions.topic.empty()) throw Error("regions.topic is empty");
  if (settings.upstream.read_only)
    throw Error("regions.broker cannot apply invalidations, since upstream.read_only is set");
  check_tls(regions.tls, "regions.tls");
  if (!url.tls && regions.tls != TlsSettings())
    throw Error("regions.tls is set, but regions.broker is not rediss, nats+tls or kafka+tls");
  if (!regions.nats_credentials.empty() && (url.kind != BrokerUrl::Kind::nats || url.credentials))
    throw Error("regions.nats.credentials needs a NATS broker whose URL has no login");
  if (regions.kafka_mechanism != RegionSettings().kafka_mechanism &&
      (url.kind != BrokerUrl::Kind::kafka || !url.credentials)) {
    throw Error("regions.kafka.mechanism needs a Kafka broker whose URL has a login");
  }
}

// A setting that could have no effect is an error.
void check_combinations(const Settings& settings) {
  const UpstreamSettings& upstream = settings.upstream;
  if (upstream.pool.min > upstream.pool.max)
    throw Error("upstream.pool.min is greater than upstream.pool.max");
  check_tls(settings.tls, "tls");
  check_tls(upstream.tls, "upstream.tls");
  if (!settings.tls.ca_file.empty() && settings.tls.cert_file.empty())
    throw Error("tls.ca_file needs tls.cert_file and tls.key_file");
  if (!settings.tls.cert_file.empty() && std::ranges::all_of(settings.listen, &Address::is_unix)) {
    throw Error("tls is set, but listen has no TCP address");
  }
  if (!upstream.url.tls && upstream.tls != TlsSettings())
    throw Error("upstream.tls is set, but upstream.url does not start with rediss");
  if (upstream.sentinel.password.empty() && !upstream.sentinel.user.empty())
    throw Error("upstream.sentinel.user needs upstream.sentinel.password");
  if (upstream.url.sentinel_name.empty() && !upstream.sentinel.password.empty()) {
    throw Error("upstream.sentinel is set, but upstream.url does not start with redis+sentinel");
  }
  if (settings.rules.all().size() > UINT16_MAX) throw Error("there are more than 65535 rules");
  std::size_t shared = 0;
  for (const Rule& rule : settings.rules.all()) {
    if (rule.share.prefix == rule.prefix)
      shared += std::min(rule.share.max_memory, settings.cache.max_memory + 1);
    if (shared > settings.cache.max_memory)
      throw Error("the rules' max_memory add up to more than cache.max_memory");
    if (rule.read_from == ReadFrom::replica && rule.consistency == Consistency::strict) {
      throw Error(fmt::format("the rule for '{}' reads from replicas, which cannot be strict",
                              printable(rule.prefix)));
    }
  }
}

void check_exposure(Loaded& loaded) {
  const Settings& settings = loaded.settings;
  const UpstreamUrl& url = settings.upstream.url;
  for (const Address& address : settings.listen) {
    const std::string name = printable(address.to_string());
    if (!url.embedded && std::ranges::count(url.addresses, address) > 0) {
      throw Error(fmt::format("upstream.url names {}, where Nearside itself listens", name));
    }
    if (address.is_local() || !settings.password.empty() || !settings.tls.ca_file.empty()) continue;
    if (url.credentials) {
      throw Error(fmt::format(
          "listening on {} would lend the login in upstream.url to anyone who can reach it; set "
          "auth.password or tls.ca_file, or leave the login out so that clients bring their own",
          name));
    }
    if (url.embedded || url.addresses[0].is_local()) {
      loaded.warnings.push_back(fmt::format(
          "{} opens a local Redis to other machines, and auth.password is not set", name));
    }
  }
}

Loaded read_all(const Sources& sources, const UpstreamUrl& default_url, const Rule& base_rule) {
  Loaded loaded;
  loaded.settings.upstream.url = default_url;
  loaded.settings.rules = Rules(base_rule);
  if (sources.file) {
    YamlReader reader(loaded.settings, base_rule, printable(*sources.file), true);
    reader.read_document(reader.parse(read_file(*sources.file, "the settings")));
  }
  read_environment(sources.environment, base_rule, loaded);
  for (const Assignment& assignment : sources.flags) assign(loaded.settings, base_rule, assignment);
  return loaded;
}

}  // namespace

Loaded load(const Sources& sources) {
  Settings defaults;
  if (sources.default_upstream)
    assign(defaults, {}, {"--default-upstream", "upstream.url", *sources.default_upstream});
  defaults.upstream.url.is_default = true;
  Loaded loaded = read_all(sources, defaults.upstream.url, {});
  // A Redis that nobody asked for is Nearside's own, so a scan of it disturbs no one.
  if (loaded.settings.upstream.url.is_default && loaded.settings.upstream.url.embedded) {
    Rule base_rule;
    base_rule.bloom.enabled = true;
    loaded = read_all(sources, defaults.upstream.url, base_rule);
  }
  check_combinations(loaded.settings);
  check_regions(loaded.settings);
  check_exposure(loaded);
  return loaded;
}

std::string to_yaml(const Settings& settings) {
  YAML::Node root(YAML::NodeType::Map);
  for (const auto& field : settings_fields()) {
    if (!field.write) continue;
    YAML::Node node = root;
    const std::vector<std::string> parts = absl::StrSplit(std::string(field.name), '.');
    for (const std::string& part : parts) node.reset(node[part]);
    node = field.write(settings);
  }
  std::vector<Rule> rules = settings.rules.all();
  std::ranges::sort(rules, {}, &Rule::prefix);
  for (const Rule& rule : rules) {
    YAML::Node mapping;
    mapping["prefix"] = rule.prefix;
    for (const auto& field : rule_fields()) {
      if (const YAML::Node value = field.write(rule); !value.IsNull())
        mapping[std::string(field.name)] = value;
    }
    root["rules"].push_back(mapping);
  }
  return YAML::Dump(root) + '\n';
}

}  // namespace nearside::config
