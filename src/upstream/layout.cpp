#include "nearside/upstream/layout.hpp"

#include <absl/strings/str_split.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/value.hpp"

namespace nearside::upstream {
namespace {

std::optional<Slot> as_slot(std::optional<std::int64_t> number) {
  if (!number || *number < 0 || *number >= slot_count) return std::nullopt;
  return static_cast<Slot>(*number);
}

std::optional<Slot> parse_slot(std::string_view text) {
  return as_slot(parse_integer(text));
}

std::optional<config::Address> as_address(std::string_view host, const resp::Value& port) {
  const std::int64_t number = port.number().value_or(0);
  if (host.empty() || number <= 0 || number > UINT16_MAX) return std::nullopt;
  return config::Address{to_lower(host), static_cast<std::uint16_t>(number)};
}

// A node in CLUSTER SLOTS is its host, its port, its ID, and further names and values.
std::optional<config::Address> address_of_node(const resp::Value& node,
                                               const config::Address& asked) {
  std::string_view host = node[0].text();
  // "?" is a node without a host name in a Cluster that prefers them.
  if (host == "?" && node.size() > 3) host = node[3].field("ip").text();
  if (host.empty()) host = asked.is_unix() ? std::string_view("127.0.0.1") : asked.host;
  return as_address(host, node[1]);
}

}  // namespace

std::optional<Layout> parse_cluster_slots(std::string_view reply, const config::Address& asked) {
  const resp::Value rows = resp::Value::decode(reply);
  if (!rows.is_array()) return std::nullopt;
  Layout layout;
  for (const resp::Value& row : rows.elements()) {
    const auto first = as_slot(row[0].number());
    const auto last = as_slot(row[1].number());
    if (row.size() < 3 || !first || !last || *first > *last) return std::nullopt;
    const auto primary = address_of_node(row[2], asked);
    if (!primary) continue;  // a node that has lost its address
    SlotRange& range = layout.emplace_back(SlotRange{*first, *last, *primary});
    for (std::size_t i = 3; i < row.size(); ++i) {
      if (const auto replica = address_of_node(row[i], asked)) range.replicas.push_back(*replica);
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

std::optional<config::Address> parse_sentinel_primary(std::string_view reply) {
  const resp::Value address = resp::Value::decode(reply);
  return address.size() == 2 ? as_address(address[0].text(), address[1]) : std::nullopt;
}

std::vector<config::Address> parse_sentinel_replicas(std::string_view reply) {
  std::vector<config::Address> replicas;
  for (const resp::Value& row : resp::Value::decode(reply).elements()) {
    const auto address = as_address(row.field("ip").text(), row.field("port"));
    if (address && row.field("flags").text() == "slave" &&
        row.field("master-link-status").text() == "ok")
      replicas.push_back(*address);
  }
  return replicas;
}

}  // namespace nearside::upstream
