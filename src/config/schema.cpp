#include "schema.hpp"

#include <array>
#include <cerrno>
#include <filesystem>
#include <fstream>
#include <system_error>

#include <absl/strings/escaping.h>
#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "fields.hpp"

namespace nearside::config {
namespace {

using namespace std::chrono_literals;

enum class Empty : std::uint8_t { refused, allowed };

// Reads the value of `secret` from the file that this field names.
Field<Settings> from_file(std::string_view name, const Field<Settings>& secret,
                          Empty empty = Empty::refused) {
  return {name,
          [read = secret.read, empty](Settings& settings, const YAML::Node& node) {
            std::string text = read_file(scalar(node), "the secret");
            if (text.starts_with("\xef\xbb\xbf")) text.erase(0, 3);
            text.erase(text.find_last_not_of("\r\n") + 1);
            if (text.empty() && empty == Empty::refused) throw Error("the file is empty");
            if (text.find('\0') != std::string::npos) throw Error("the file is not UTF-8 text");
            read(settings, YAML::Node(text));
            settings.secret_files.push_back(scalar(node));
          },
          {}};
}

// A field whose reading also changes something else.
Field<Settings> and_then(Field<Settings> field, void (*more)(Settings&)) {
  field.read = [read = field.read, more](Settings& settings, const YAML::Node& node) {
    read(settings, node);
    more(settings);
  };
  return field;
}

bool is_word_letter(char c) {
  return is_digit(c) || (to_lower(c) >= 'a' && to_lower(c) <= 'z') || c == '_';
}

// One that all brokers take as part of a subject, a topic or a consumer's name.
std::string parse_plain_name(const std::string& text) {
  const auto is_plain = [](char c) { return is_word_letter(c) || c == '-'; };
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

std::string parse_key(const std::string& text) {
  std::string key;
  if (text.empty()) return key;
  if (!absl::Base64Unescape(std::string(trim(text)), &key) ||
      (key.size() != 16 && key.size() != 32))
    throw Error("expected 32 or 16 bytes in base64, as from: openssl rand -base64 32");
  return key;
}

// A list, or text with commas or line breaks between the keys.
void read_previous_keys(Settings& settings, const YAML::Node& node) {
  std::vector<std::string> texts;
  if (node.IsSequence()) {
    for (const YAML::Node& item : node) texts.push_back(scalar(item));
  } else {
    texts = absl::StrSplit(scalar(node), absl::ByAnyChar(",\n[]"), absl::SkipWhitespace());
  }
  settings.encryption.previous_keys.clear();
  for (const std::string& text : texts) {
    if (!text.empty()) settings.encryption.previous_keys.push_back(parse_key(text));
  }
}

YAML::Node write_previous_keys(const Settings& settings) {
  return YAML::Node(std::vector<std::string>(settings.encryption.previous_keys.size(), "***"));
}

AdminSettings parse_admin(const std::string& text) {
  const std::string word = to_lower(trim(text));
  if (word == "off" || word == "false" || word == "no") return {std::nullopt, false};
  return {parse_listen_address(text), false};
}

std::string format_admin(const AdminSettings& admin) {
  return admin.address ? admin.address->to_string() : "off";
}

Address parse_statsd(std::string_view text) {
  if (text.starts_with("udp://")) text.remove_prefix(6);
  return text.starts_with("unix:") ? parse_listen_address(text) : parse_host_port(text, 8125);
}

void read_labels(Settings& settings, const YAML::Node& node) {
  if (!node.IsMap()) throw Error("expected names and values, as in {env: prod}");
  for (const auto& item : node) {
    const std::string name = scalar(item.first);
    const bool is_plain = std::ranges::all_of(name, is_word_letter);
    if (!is_plain || name.empty() || is_digit(name[0]) || name.starts_with("__"))
      throw Error(fmt::format("'{}' is not a valid name for a label", printable(name)));
    for (const char* own : {"le", "node", "quantile", "reason", "role", "rule", "served", "tier"}) {
      if (name == own) throw Error(fmt::format("Nearside's metrics use the label '{}'", name));
    }
    settings.telemetry.labels[name] = printable(scalar(item.second));
  }
}

YAML::Node write_labels(const Settings& settings) {
  return YAML::Node(settings.telemetry.labels);
}

std::vector<Field<Settings>> make_settings_fields() {
  const auto password = secret("auth.password", AT(password));
  const auto sentinel_password =
      secret("upstream.sentinel.password", AT(upstream.sentinel.password));
  const auto url = field<Settings>("upstream.url", AT(upstream.url), parse_upstream_url,
                                   std::mem_fn(&UpstreamUrl::to_string));
  const auto key = field<Settings>("encryption.key", AT(encryption.key), parse_key, hide);
  const Field<Settings> previous_keys{"encryption.previous_keys", read_previous_keys,
                                      write_previous_keys};
  const auto broker = field<Settings>("regions.broker", AT(regions.broker), parse_broker_url,
                                      std::mem_fn(&BrokerUrl::to_string));
  return {
      listen_field(),
      field<Settings>("admin", AT(admin), parse_admin, format_admin),
      password,
      from_file("auth.password_file", password),
      text("tls.cert_file", AT(tls.cert_file)),
      text("tls.key_file", AT(tls.key_file)),
      text("tls.ca_file", AT(tls.ca_file)),
      url,
      from_file("upstream.url_file", url),
      duration("upstream.connect_timeout", AT(upstream.connect_timeout), 1ms),
      and_then(duration("upstream.timeout", AT(upstream.timeout), 1ms),
               [](Settings& settings) {
                 if (!settings.upstream.is_patience_set)
                   settings.upstream.patience = settings.upstream.timeout;
               }),
      and_then(duration("upstream.patience", AT(upstream.patience), 1ms),
               [](Settings& settings) { settings.upstream.is_patience_set = true; }),
      count("upstream.pool.min", AT(upstream.pool.min), 0),
      count("upstream.pool.max", AT(upstream.pool.max), 0),
      duration("upstream.pool.acquire_timeout", AT(upstream.pool.acquire_timeout), 0s),
      toggle("upstream.read_only", AT(upstream.read_only)),
      choice<CrossSlot>("upstream.cross_slot", AT(upstream.cross_slot),
                        {{"refuse", CrossSlot::refuse}, {"split", CrossSlot::split}}),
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
      and_then(size("cache.max_memory", AT(cache.max_memory), 16 << 10),
               [](Settings& settings) { settings.cache.is_max_memory_set = true; }),
      count("cache.max_entries", AT(cache.max_entries), 0),
      choice<Mode>("cache.mode", AT(cache.mode), in_order<Mode>(mode_names)),
      number("cache.verify", AT(cache.verify), 0, 1),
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
      text("disk.directory", AT(disk.directory)),
      size("disk.max_size", AT(disk.max_size), 4 << 10),
      text("snapshot.file", AT(snapshot.file)),
      duration("snapshot.max_age", AT(snapshot.max_age), 1ms),
      text("write_behind.directory", AT(write_behind.directory)),
      count("write_behind.batch", AT(write_behind.batch), 1),
      duration("write_behind.interval", AT(write_behind.interval), 0s),
      size("write_behind.max_size", AT(write_behind.max_size), 4 << 10),
      key,
      from_file("encryption.key_file", key),
      previous_keys,
      from_file("encryption.previous_keys_file", previous_keys, Empty::allowed),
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
      size("limits.memory", AT(limits.memory), 0),
      count("limits.clients", AT(limits.clients), 1),
      size("limits.request_size", AT(limits.request_size), 1 << 10),
      size("limits.reply_backlog", AT(limits.reply_backlog), 1 << 10),
      duration("limits.stall_timeout", AT(limits.stall_timeout), 1ms),
      duration("limits.idle_timeout", AT(limits.idle_timeout), 0s),
      count("limits.upstream_rate", AT(limits.upstream_rate), 0),
      duration("shutdown.grace", AT(shutdown_grace), 0s),
      {"telemetry.labels", read_labels, write_labels},
      optional("telemetry.statsd", AT(telemetry.statsd), parse_statsd),
      optional("telemetry.otlp", AT(telemetry.otlp), parse_http_url),
      number("telemetry.sample", AT(telemetry.sample), 0, 1),
      duration("telemetry.slow", AT(telemetry.slow), 0s),
      choice<log::Format>("log.format", AT(log_format),
                          {{"text", log::Format::text}, {"json", log::Format::json}}),
      choice<log::Level>("log.level", AT(log_level),
                         {{"debug", log::Level::debug},
                          {"info", log::Level::info},
                          {"warning", log::Level::warning},
                          {"warn", log::Level::warning},
                          {"error", log::Level::error},
                          {"off", log::Level::off}}),
  };
}

}  // namespace

std::span<const Field<Settings>> settings_fields() {
  static const auto fields = make_settings_fields();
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
