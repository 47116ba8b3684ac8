#include "nearside/upstream/layout.hpp"

#include <absl/strings/str_split.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::upstream {
namespace {

std::optional<Slot> parse_slot(std::string_view text) {
  const auto number = parse_integer(text).value_or(-1);
  if (number < 0 || number >= slot_count) return std::nullopt;
  return static_cast<Slot>(number);
}

std::optional<config::Address> parse_endpoint(std::string_view frame,
                                              const config::Address& asked) {
  const auto parts = resp::elements_of(frame);
  if (parts.size() < 2) return std::nullopt;
  std::string_view host = resp::text_of(parts[0]);
  // "?" is a node without a host name in a Cluster that prefers them.
  if (host == "?" && parts.size() > 3) host = resp::text_of(resp::field_of(parts[3], "ip"));
  if (host.empty()) host = asked.is_unix() ? std::string_view("127.0.0.1") : asked.host;
  return parse_address(host, resp::text_of(parts[1]));
}

}  // namespace

std::optional<config::Address> parse_address(std::string_view host, std::string_view port) {
  const auto number = parse_integer(port).value_or(0);
  if (host.empty() || number <= 0 || number > UINT16_MAX) return std::nullopt;
  return config::Address{to_lower(host), static_cast<std::uint16_t>(number)};
}

std::optional<Layout> parse_cluster_slots(std::string_view reply, const config::Address& asked) {
  if (!reply.starts_with('*')) return std::nullopt;
  Layout layout;
  for (const std::string_view row : resp::elements_of(reply)) {
    const auto parts = resp::elements_of(row);
    if (parts.size() < 3) return std::nullopt;
    const auto first = parse_slot(resp::text_of(parts[0]));
    const auto last = parse_slot(resp::text_of(parts[1]));
    if (!first || !last || *first > *last) return std::nullopt;
    const auto primary = parse_endpoint(parts[2], asked);
    if (!primary) continue;  // a node that has lost its address
    SlotRange& range = layout.emplace_back(SlotRange{*first, *last, *primary});
    for (std::size_t i = 3; i < parts.size(); ++i) {
      if (const auto replica = parse_endpoint(parts[i], asked)) range.replicas.push_back(*replica);
    }
  }
  return layout;
}

std::bitset<slot_count> parse_settled_slots(std::string_view nodes) {
  constexpr std::size_t flags_column = 2;
  constexpr std::size_t first_slot_column = 8;
  std::bitset<slot_count> settled;
  for (const auto line : absl::StrSplit(absl::string_view(nodes.data(), nodes.size()), '\n')) {
    const std::vector<std::string> columns = absl::StrSplit(line, ' ');
    if (columns.size() <= flags_column || !columns[flags_column].starts_with("myself,master"))
      continue;
    // "5", "0-4", then "[3->-target]" for a slot on its way out and "[9-<-source]" for one coming.
    for (std::size_t i = first_slot_column; i < columns.size(); ++i) {
      const std::string_view item = columns[i];
      const std::size_t dash = item.find('-');
      if (item.starts_with('[')) {
        const auto slot = parse_slot(item.substr(1, dash - 1));
        if (slot && item.find("->-") == dash) settled.reset(static_cast<std::size_t>(*slot));
        continue;
      }
      const auto first = parse_slot(item.substr(0, dash));
      const auto last = dash == std::string_view::npos ? first : parse_slot(item.substr(dash + 1));
      if (!first || !last) continue;
      for (int slot = *first; slot <= *last; ++slot) settled.set(static_cast<std::size_t>(slot));
    }
  }
  return settled;
}

std::vector<config::Address> parse_sentinel_replicas(std::string_view reply) {
  std::vector<config::Address> replicas;
  for (const std::string_view row : resp::elements_of(reply)) {
    const auto text = [&](std::string_view name) {
      return resp::text_of(resp::field_of(row, name));
    };
    const auto address = parse_address(text("ip"), text("port"));
    if (address && text("flags") == "slave" && text("master-link-status") == "ok")
      replicas.push_back(*address);
  }
  return replicas;
}

}  // namespace nearside::upstream
