// Redis's HOTKEYS on a Cluster. Each primary counts its own keys, and the client gets one report.
#include <map>

#include "merge.hpp"
#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "split.hpp"

namespace nearside::core {
namespace {

using Values = std::vector<std::string_view>;

// A node refuses slots that are not its own. Nothing changes if the list is faulty.
void share_out_slots(const upstream::Topology& topology, resp::Args args,
                     std::vector<Piece>& pieces) {
  const auto word =
      std::ranges::find_if(args, [](std::string_view arg) { return is_word(arg, "slots"); });
  const std::int64_t count = args.end() - word > 1 ? parse_integer(word[1]).value_or(0) : 0;
  if (count < 1 || count > args.end() - word - 2) return;
  std::map<const upstream::Node*, Values, ById> by_node;
  for (const std::string_view text : resp::Args(word + 2, word + 2 + count)) {
    const std::int64_t slot = parse_integer(text).value_or(-1);
    if (slot < 0 || slot >= upstream::slot_count) return;
    by_node[&topology.primary(static_cast<upstream::Slot>(slot))].push_back(text);
  }

  std::erase_if(pieces,
                [&](const Piece& piece) { return !by_node.contains(piece.target.node.get()); });
  for (Piece& piece : pieces) {
    const Values& slots = by_node[piece.target.node.get()];
    const std::string own_count = std::to_string(slots.size());
    Values words(args.begin(), word + 1);
    words.push_back(own_count);
    words.insert(words.end(), slots.begin(), slots.end());
    words.insert(words.end(), word + 2 + count, args.end());
    piece.request = resp::command(words);
  }
}

// Each value is a list of ranges. A range of one slot has one number.
void write_slot_ranges(const Values& values, Buffer& out) {
  std::map<std::int64_t, std::int64_t> ranges;
  for (const std::string_view value : values) {
    for (const std::string_view range : resp::elements_of(value)) {
      const Values ends = resp::elements_of(range);
      if (!ends.empty())
        ranges[resp::integer_of(ends.front()).value_or(0)] =
            resp::integer_of(ends.back()).value_or(0);
    }
  }
  std::vector<std::pair<std::int64_t, std::int64_t>> joined;
  for (const auto& [first, last] : ranges) {
    if (joined.empty() || joined.back().second + 1 != first) joined.emplace_back(first, last);
    joined.back().second = last;
  }
  resp::write_array(out, joined.size());
  for (const auto& [first, last] : joined) {
    resp::write_array(out, first == last ? 1 : 2);
    resp::write_integer(out, first);
    if (first != last) resp::write_integer(out, last);
  }
}

// Each value is a list of keys, with a figure behind each.
void write_hottest(const Values& values, std::size_t most, Buffer& out) {
  std::vector<std::pair<std::int64_t, std::string_view>> keys;
  for (const std::string_view value : values) {
    const Values items = resp::elements_of(value);
    most = std::max(most, items.size() / 2);
    for (std::size_t i = 0; i + 1 < items.size(); i += 2)
      keys.emplace_back(resp::integer_of(items[i + 1]).value_or(0), items[i]);
  }
  std::ranges::sort(keys, std::greater());
  keys.resize(std::min(keys.size(), most));
  resp::write_array(out, 2 * keys.size());
  for (const auto& [figure, key] : keys) {
    out.append(key);
    resp::write_integer(out, figure);
  }
}

void write_field(std::string_view name, const Values& values, std::size_t most, Buffer& out) {
  const Replies replies(values.begin(), values.end());
  if (name == "selected-slots") {
    write_slot_ranges(values, out);
  } else if (name.starts_with("by-")) {
    write_hottest(values, most, out);
  } else if (name == "tracking-active" || name == "sample-ratio" ||
             name.starts_with("collection-")) {
    merge_most(replies, out);
  } else {
    merge_sum(replies, out);
  }
}

// A node replies with a list of one report, or with a null if it has none.
void merge_reports(std::size_t most, const Replies& replies, Buffer& out) {
  if (write_first_error(replies, out)) return;
  Values reports;
  for (const std::string& reply : replies)
    std::ranges::copy(resp::elements_of(reply), std::back_inserter(reports));
  if (reports.empty()) {
    out.append(replies[0]);
    return;
  }
  resp::write_array(out, 1);
  resp::Reader first(reports[0]);
  for (out.append(first.next().bytes); !first.done(); first.next_value()) {
    const std::string_view name = first.next_value();
    Values values;
    for (const std::string_view report : reports) {
      if (const auto value = resp::field_of(report, resp::text_of(name)); !value.empty())
        values.push_back(value);
    }
    out.append(name);
    write_field(resp::text_of(name), values, most, out);
  }
}

}  // namespace

Step run_hot_keys(Router& router, Client& client, const command::Call& call,
                  std::vector<Piece> pieces) {
  if (is_word(call.args[1], "get"))
    return split(router, client, std::move(pieces),
                 std::bind_front(merge_reports, router.topology().home().hot_keys_wanted));

  const auto count =
      std::ranges::find_if(call.args, [](std::string_view arg) { return is_word(arg, "count"); });
  const auto wanted = static_cast<std::size_t>(
      call.args.end() - count > 1 ? parse_integer(count[1]).value_or(0) : 10);
  share_out_slots(router.topology(), call.args, pieces);
  const auto merge = [&router, wanted](const Replies& replies, Buffer& out) {
    if (write_first_error(replies, out)) return;
    for (upstream::Node* node : router.topology().primaries()) node->hot_keys_wanted = wanted;
    out.append(replies[0]);
  };
  return split(router, client, std::move(pieces), merge);
}

}  // namespace nearside::core
