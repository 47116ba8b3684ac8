#include "merge.hpp"

#include <algorithm>

#include <absl/container/flat_hash_map.h>
#include <fmt/format.h>

#include "nearside/base/random.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "nearside/upstream/slot_watch.hpp"

namespace nearside::core {
namespace {

bool is_error(const std::string& reply) {
  return resp::is_error(reply);
}

// The replies have one shape. Whatever is not an integer is taken from the first.
void merge_integers(const Replies& replies, Buffer& out,
                    std::int64_t (*combine)(std::int64_t, std::int64_t)) {
  if (write_first_error(replies, out)) return;
  std::vector<resp::Reader> readers(replies.begin(), replies.end());
  while (!readers[0].done()) {
    const std::string_view token = readers[0].next().bytes;
    auto total = resp::integer_of(token);
    for (std::size_t i = 1; i < readers.size(); ++i) {
      const auto other = resp::integer_of(readers[i].next().bytes);
      if (total && other) total = combine(*total, *other);
    }
    if (total) {
      resp::write_integer(out, *total);
    } else {
      out.append(token);
    }
  }
}

// `keeps` is told in how many of the sets a member is, and the first of them.
template <typename Keeps>
void merge_sets(const Replies& replies, Buffer& out, Keeps keeps) {
  if (const auto first = std::ranges::find_if(replies, is_error); first != replies.end()) {
    out.append(*first);
    return;
  }
  struct Seen {
    std::uint32_t count;
    std::uint32_t first;
  };
  absl::flat_hash_map<std::string_view, Seen> members;
  for (std::uint32_t i = 0; i < replies.size(); ++i) {
    resp::Reader reader(replies[i]);
    for (reader.next(); !reader.done();)
      ++members.try_emplace(reader.next_value(), Seen{0, i}).first->second.count;
  }
  absl::erase_if(members,
                 [&](const auto& item) { return !keeps(item.second.count, item.second.first); });
  resp::write_header(out, replies[0][0], static_cast<std::int64_t>(members.size()));
  for (const std::string& reply : replies) {
    resp::Reader reader(reply);
    for (reader.next(); !reader.done();) {
      const std::string_view member = reader.next_value();
      if (members.erase(member) > 0) out.append(member);
    }
  }
}

}  // namespace

bool write_first_error(const Replies& replies, Buffer& out) {
  const auto first = std::ranges::find_if(replies, is_error);
  if (first == replies.end()) return false;
  const auto succeeded = std::ssize(replies) - std::ranges::count_if(replies, is_error);
  if (succeeded == 0) {
    out.append(*first);
  } else {
    out.append(
        resp::error(fmt::format("{} (this is one part of the command; {} of {} parts succeeded)",
                                resp::text_of(*first), succeeded, replies.size())));
  }
  return true;
}

void merge_same(const Replies& replies, Buffer& out) {
  if (!write_first_error(replies, out)) out.append(replies[0]);
}

void merge_any(const Replies& replies, Buffer& out) {
  auto found = std::ranges::find_if_not(replies, is_error);
  if (found == replies.end()) {
    found = std::ranges::find_if(
        replies, [](const std::string& reply) { return !reply.starts_with("-NOTBUSY"); });
  }
  out.append(found != replies.end() ? *found : replies[0]);
}

void merge_sum(const Replies& replies, Buffer& out) {
  merge_integers(replies, out, [](std::int64_t a, std::int64_t b) { return a + b; });
}

void merge_least(const Replies& replies, Buffer& out) {
  merge_integers(replies, out, [](std::int64_t a, std::int64_t b) { return std::min(a, b); });
}

void merge_most(const Replies& replies, Buffer& out) {
  merge_integers(replies, out, [](std::int64_t a, std::int64_t b) { return std::max(a, b); });
}

void merge_lists(const Replies& replies, Buffer& out) {
  if (write_first_error(replies, out)) return;
  // A command that Redis has described may give no list after all.
  if (!std::ranges::all_of(replies,
                           [](const std::string& reply) { return reply.starts_with('*'); })) {
    out.append(replies[0]);
    return;
  }
  std::size_t total = 0;
  for (const std::string& reply : replies) total += resp::Reader(reply).next().children;
  resp::write_array(out, total);
  for (const std::string_view reply : replies)
    out.append(reply.substr(resp::Reader(reply).next().bytes.size()));
}

void merge_shard_channels(const Replies& replies, Buffer& out) {
  if (write_first_error(replies, out)) return;
  std::vector<std::string_view> channels;
  for (const std::string& reply : replies) {
    std::ranges::copy_if(
        resp::elements_of(reply), std::back_inserter(channels), [](std::string_view channel) {
          return !resp::text_of(channel).starts_with(upstream::slot_channel_prefix);
        });
  }
  resp::write_array(out, channels.size());
  for (const std::string_view channel : channels) out.append(channel);
}

void merge_random(const Replies& replies, Buffer& out) {
  if (write_first_error(replies, out)) return;
  Replies found = replies;
  std::erase_if(found, [](const std::string& reply) { return resp::is_null(reply); });
  out.append(found.empty() ? replies[0] : found[chance() % found.size()]);
}

void merge_union(const Replies& replies, Buffer& out) {
  merge_sets(replies, out, [](std::size_t, std::size_t) { return true; });
}

void merge_intersection(const Replies& replies, Buffer& out) {
  merge_sets(replies, out, [&](std::size_t count, std::size_t) { return count == replies.size(); });
}

void merge_difference(const Replies& replies, Buffer& out) {
  merge_sets(replies, out,
             [](std::size_t count, std::size_t first) { return count == 1 && first == 0; });
}

void merge_slow_logs(std::int64_t most, const Replies& replies, Buffer& out) {
  if (write_first_error(replies, out)) return;
  std::vector<std::string_view> entries;
  for (const std::string& reply : replies)
    std::ranges::copy(resp::elements_of(reply), std::back_inserter(entries));
  std::ranges::sort(entries, std::greater(), [](std::string_view entry) {
    const auto fields = resp::elements_of(entry);
    return fields.size() > 1 ? resp::integer_of(fields[1]).value_or(0) : 0;
  });
  if (most >= 0 && most < std::ssize(entries)) entries.resize(static_cast<std::size_t>(most));
  resp::write_array(out, entries.size());
  for (const std::string_view entry : entries) out.append(entry);
}

void merge_values(const std::vector<std::size_t>& sources, const Replies& replies, Buffer& out) {
  if (const auto first = std::ranges::find_if(replies, is_error); first != replies.end()) {
    out.append(*first);
    return;
  }
  std::vector<resp::Reader> readers(replies.begin(), replies.end());
  for (resp::Reader& reader : readers) reader.next();
  resp::write_array(out, sources.size());
  for (const std::size_t source : sources) out.append(readers[source].next_value());
}

}  // namespace nearside::core
