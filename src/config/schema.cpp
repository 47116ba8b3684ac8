#include "schema.hpp"

#include <array>
#include <cerrno>
#include <filesystem>
#include <fstream>
#include <system_error>

#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/config/units.hpp"

namespace nearside::config {
namespace {

using namespace std::chrono_literals;

// A field that holds one value. `at` leads from the target to the member.
template <typename Target, typename At, typename Parse, typename Format>
Field<Target> field(std::string_view name, At at, const Parse& parse, const Format& format) {
  return {name,
          [at, parse = std::decay_t<Parse>(parse)](Target& target, const YAML::Node& node) {
            at(target) = parse(scalar(node));
          },
          [at, format = std::decay_t<Format>(format)](const Target& target) {
            return YAML::Node(format(at(target)));
          }};
}

template <typename Parse, typename Format, typename Value>
auto at_least(Value least, Parse parse, Format format) {
  return [=](const std::string& text) {
    const Value value = parse(text);
    if (value < least) throw Error(fmt::format("must be at least {}", format(least)));
    return value;
  };
}

template <typename Target = Settings, typename At>
Field<Target> size(std::string_view name, At at, std::size_t least) {
  return field<Target>(name, at, at_least(least, parse_size, format_size), format_size);
}

template <typename Target = Settings, typename At>
Field<Target> duration(std::string_view name, At at, Duration least) {
  return field<Target>(name, at, at_least(least, parse_duration, format_duration), format_duration);
}

template <typename Target = Settings, typename At>
Field<Target> count(std::string_view name, At at, std::size_t least) {
  return field<Target>(name, at, at_least(least, parse_count, std::identity()), std::identity());
}

template <typename Target = Settings, typename At>
Field<Target> toggle(std::string_view name, At at) {
  return field<Target>(name, at, parse_switch, std::identity());
}

template <typename At>
Field<Settings> text(std::string_view name, At at) {
  return field<Settings>(name, at, std::identity(), std::identity());
}

template <typename At>
Field<Settings> secret(std::string_view name, At at) {
  return field<Settings>(name, at, std::identity(),
                         [](const std::string& set) { return set.empty() ? "" : "***"; });
}

// A value is printed under the first of its names.
template <typename Value, typename Target = Settings, typename At>
Field<Target> choice(std::string_view name, At at,
                     const std::vector<std::pair<std::string, Value>>& options) {
  const auto parse = [=](const std::string& text) {
    std::string names;
    for (const auto& [option, value] : options) {
      if (option == to_lower(trim(text))) return value;
      names += (names.empty() ? "" : ", ") + option;
    }
    throw Error(fmt::format("'{}' is not one of {}", printable(text), names));
  };
  const auto format = [=](const Value& value) {
    return std::ranges::find(options, value, &std::pair<std::string, Value>::second)->first;
  };
  return field<Target>(name, at, parse, format);
}

// Reads the value of `secret` from the file that this field names.
Field<Settings> from_file(std::string_view name, const Field<Settings>& secret) {
  return {name,
          [read = secret.read](Settings& settings, const YAML::Node& node) {
            std::string text = read_file(scalar(node), "the secret");
            if (text.starts_with("\xef\xbb\xbf")) text.erase(0, 3);
            text.erase(text.find_last_not_of("\r\n") + 1);
            if (text.empty()) throw Error("the file is empty");
            if (text.find('\0') != std::string::npos) throw Error("the file is not UTF-8 text");
            read(settings, YAML::Node(text));
          },
          {}};
}

// One that all brokers take as part of a subject, a topic or a consumer's name.
std::string parse_plain_name(const std::string& text) {
  const auto is_plain = [](char c) {
    return is_digit(c) || (to_lower(c) >= 'a' && to_lower(c) <= 'z') || c == '-' || c == '_';
  };
  if (text.size() > 100 || !std::ranges::all_of(text, is_plain))
    throw Error("expected up to 100 letters, digits, hyphens and underscores");
  return text;
}

Field<Settings> listen_field() {
  const auto read = [](Settings& settings, const YAML::Node& node) {
    std::vector<std::string> texts;
    if (node.IsSequence()) {
      for (const YAML::Node& item : node) texts.push_back(scalar(item));
    } else {
      texts = absl::StrSplit(scalar(node), ',');
    }
    if (texts.empty()) throw Error("needs at least one address");
    settings.listen.clear();
    for (const std::string& text : texts) settings.listen.push_back(parse_listen_address(text));
  };
  const auto write = [](const Settings& settings) {
    YAML::Node list;
    for (const Address& address : settings.listen) list.push_back(address.to_string());
    return list;
  };
  return {"listen", read, write};
}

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

// Leads to a member, from a const or a mutable target.
#define AT(member) ([](auto& target) -> auto& { return target.member; })

std::vector<Field<Settings>> make_settings_fields() {
  const auto password = secret("auth.password", AT(password));
  const auto sentinel_password =
      secret("upstream.sentinel.password", AT(upstream.sentinel.password));
  const auto url = field<Settings>("upstream.url", AT(upstream.url), parse_upstream_url,
                                   std::mem_fn(&UpstreamUrl::to_string));
  const auto broker = field<Settings>("regions.broker", AT(regions.broker), parse_broker_url,
                                      std::mem_fn(&BrokerUrl::to_string));
  return {
      listen_field(),
      password,
      from_file("auth.password_file", password),
      text("tls.cert_file", AT(tls.cert_file)),
      text("tls.key_file", AT(tls.key_file)),
      text("tls.ca_file", AT(tls.ca_file)),
      url,
      from_file("upstream.url_file", url),
      duration("upstream.connect_timeout", AT(upstream.connect_timeout), 1ms),
      duration("upstream.timeout", AT(upstream.timeout), 1ms),
      count("upstream.pool.min", AT(upstream.pool.min), 0),
      count("upstream.pool.max", AT(upstream.pool.max), 1),
      duration("upstream.pool.acquire_timeout", AT(upstream.pool.acquire_timeout), 0s),
      toggle("upstream.read_only", AT(upstream.read_only)),
      text("upstream.tls.ca_file", AT(upstream.tls.ca_file)),
      text("upstream.tls.cert_file", AT(upstream.tls.cert_file)),
      text("upstream.tls.key_file", AT(upstream.tls.key_file)),
      text("upstream.tls.server_name", AT(upstream.tls.server_name)),
      text("upstream.sentinel.user", AT(upstream.sentinel.user)),
      sentinel_password,
      from_file("upstream.sentinel.password_file", sentinel_password),
      count("upstream.breaker.failures", AT(upstream.breaker.failures), 1),
      duration("upstream.breaker.window", AT(upstream.breaker.window), 1ms),
      duration("upstream.breaker.max_cooldown", AT(upstream.breaker.max_cooldown), 1ms),
      count("upstream.breaker.probes", AT(upstream.breaker.probes), 1),
      size("cache.max_memory", AT(cache.max_memory), 16 << 10),
      count("cache.max_entries", AT(cache.max_entries), 0),
      size("cache.max_entry_size", AT(cache.max_entry_size), 1),
      choice<Policy>("cache.policy", AT(cache.policy),
                     {{"auto", Policy::automatic},
                      {"fifo", Policy::fifo},
                      {"lru", Policy::lru},
                      {"lfu", Policy::lfu},
                      {"arc", Policy::arc},
                      {"s3fifo", Policy::s3fifo},
                      {"tinylfu", Policy::tinylfu}}),
      duration("cache.max_staleness", AT(cache.max_staleness), 0s),
      field<Settings>("regions.name", AT(regions.name), parse_plain_name, std::identity()),
      broker,
      from_file("regions.broker_file", broker),
      field<Settings>("regions.topic", AT(regions.topic), parse_plain_name, std::identity()),
      duration("regions.timeout", AT(regions.timeout), 10ms),
      text("regions.tls.ca_file", AT(regions.tls.ca_file)),
      text("regions.tls.cert_file", AT(regions.tls.cert_file)),
      text("regions.tls.key_file", AT(regions.tls.key_file)),
      text("regions.nats.credentials", AT(regions.nats_credentials)),
      choice<std::string>("regions.kafka.mechanism", AT(regions.kafka_mechanism),
                          {{"plain", "PLAIN"},
                           {"scram-sha-256", "SCRAM-SHA-256"},
                           {"scram-sha-512", "SCRAM-SHA-512"}}),
      count("limits.clients", AT(limits.clients), 1),
      size("limits.request_size", AT(limits.request_size), 1 << 10),
      size("limits.reply_backlog", AT(limits.reply_backlog), 1 << 10),
      duration("limits.stall_timeout", AT(limits.stall_timeout), 1ms),
      count("limits.upstream_rate", AT(limits.upstream_rate), 0),
      choice<log::Level>("log.level", AT(log_level),
                         {{"debug", log::Level::debug},
                          {"info", log::Level::info},
                          {"warning", log::Level::warning},
                          {"warn", log::Level::warning},
                          {"error", log::Level::error},
                          {"off", log::Level::off}}),
  };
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

#undef AT

}  // namespace

std::span<const Field<Settings>> settings_fields() {
  static const auto fields = make_settings_fields();
  return fields;
}

std::span<const Field<Rule>> rule_fields() {
  static const auto fields = make_rule_fields();
  return fields;
}

std::string scalar(const YAML::Node& node) {
  if (!node.IsScalar()) {
    throw Error("expected one value; put it in quotes if it holds a bracket or ends in a colon");
  }
  return node.Scalar();
}

std::string read_file(const std::string& path, std::string_view what) {
  constexpr std::size_t largest = 1 << 20;
  const auto failure = [&](std::string_view why) {
    return Error(fmt::format("cannot read {} from {}: {}", what, printable(path), why));
  };
  std::ifstream file(path, std::ios::binary);
  if (!file) throw failure(std::generic_category().message(errno));
  if (std::filesystem::is_directory(path)) throw failure("it is a directory");
  std::string text(largest + 1, '\0');
  file.read(text.data(), std::ssize(text));
  text.resize(static_cast<std::size_t>(file.gcount()));
  if (text.size() > largest) throw failure("it is larger than 1MiB");
  return text;
}

}  // namespace nearside::config
