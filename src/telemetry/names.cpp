#include "names.hpp"

#include <fmt/format.h>

#include "metrics.hpp"

namespace nearside::telemetry {
namespace {

constexpr std::size_t most_rows = 10;

// Without any login, whoever can reach this from loopback could also ask CACHE.HOTKEYS.
std::string_view why_names_are_hidden(core::Proxy& proxy, bool is_from_this_machine) {
  const config::Settings& settings = proxy.settings();
  if (!is_from_this_machine) return "they are shown only to requests for localhost";
  const bool has_certificates =
      !settings.tls.ca_file.empty() || !settings.upstream.tls.cert_file.empty();
  const bool needs_file_rights = std::ranges::all_of(settings.listen, &config::Address::is_unix);
  const bool has_logins = !settings.password.empty() || has_certificates || needs_file_rights ||
                          proxy.identities().has_logins();
  return has_logins ? "authentication is in use" : "";
}

std::string as_json(std::string_view name) {
  return json_string(label_of(name));
}

template <typename Items, typename Format>
std::string list_of(const Items& items, Format format) {
  std::string text;
  for (const auto& item : items) text += (text.empty() ? "" : ",") + format(item);
  return '[' + text + ']';
}

}  // namespace

std::string format_names(core::Proxy& proxy, bool is_from_this_machine) {
  const std::string_view hidden = why_names_are_hidden(proxy, is_from_this_machine);
  const std::uint64_t user = proxy.identities().initial()->user_hash();
  const auto is_visible = [&](insight::Owner owner) {
    return hidden.empty() && owner.user == user;
  };
  const auto or_why_not = [&](const std::string& list) {
    return hidden.empty() ? list : json_string(hidden);
  };
  core::Recorder& recorder = proxy.recorder();
  const Time now = read_clock();

  const std::string hot_keys =
      list_of(recorder.traffic().hot_keys().top(most_rows, is_visible, now),
              [](const auto& key) { return fmt::format("[{},{}]", as_json(key.name), key.reads); });
  const std::string big_keys =
      list_of(recorder.big_keys().top(most_rows, is_visible, now), [](const auto& key) {
        return fmt::format("[{},{},{}]", as_json(key.name), key.sizes.request, key.sizes.reply);
      });
  const std::string prefixes = list_of(
      recorder.traffic().prefixes().top(most_rows, is_visible, now), [](const auto& prefix) {
        const insight::EventCounts& counts = prefix.counts;
        return fmt::format(R"({{"prefix":{},"reads":{},"writes":{},"hits":{}}})",
                           as_json(prefix.name), counts.reads(), counts[insight::Event::write],
                           counts[insight::Event::hit]);
      });
  const auto of_anyone = [](insight::Owner /*owner*/) { return true; };
  const std::string slow = list_of(
      recorder.slow_log().latest(most_rows, of_anyone), [&](const insight::SlowCommand& command) {
        using Seconds = std::chrono::duration<double>;
        return fmt::format(R"({{"ago":{},"command":"{}","key":{},"node":{},"here":{},"redis":{}}})",
                           (unix_ms() - command.unix_ms) / 1000, command.name,
                           is_visible(command.owner) ? as_json(command.key) : "null",
                           json_string(command.node), Seconds(command.here).count(),
                           Seconds(command.in_redis).count());
      });
  return fmt::format(R"("hot_keys":{},"big_keys":{},"prefixes":{},"slow":{})", or_why_not(hot_keys),
                     or_why_not(big_keys), or_why_not(prefixes), slow);
}

}  // namespace nearside::telemetry
