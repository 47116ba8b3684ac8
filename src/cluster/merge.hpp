// Ways to make one reply out of those of several nodes or slots. Except in merge_any(), one error
// fails the whole.
#pragma once

#include <string>
#include <vector>

#include "nearside/base/buffer.hpp"

namespace nearside::core {

using Replies = std::vector<std::string>;

inline constexpr std::string_view unknown_primaries =
    "ERR nearside: this command needs the list of primaries, and Redis has refused CLUSTER SLOTS";

void merge_same(const Replies& replies, Buffer& out);    // all say the same
void merge_any(const Replies& replies, Buffer& out);     // one success is enough
void merge_sum(const Replies& replies, Buffer& out);     // of integers, place by place
void merge_least(const Replies& replies, Buffer& out);   // likewise
void merge_most(const Replies& replies, Buffer& out);    // likewise
void merge_lists(const Replies& replies, Buffer& out);   // one after another
void merge_random(const Replies& replies, Buffer& out);  // any that is not null

void merge_shard_channels(const Replies& replies, Buffer& out);  // without those of SlotWatch
// Of sets. The difference is the first without all the others.
void merge_union(const Replies& replies, Buffer& out);
void merge_intersection(const Replies& replies, Buffer& out);
void merge_difference(const Replies& replies, Buffer& out);

// The newest `most` entries of SLOWLOG GET or COMMANDLOG GET; all of them if that is negative.
void merge_slow_logs(std::int64_t most, const Replies& replies, Buffer& out);

// The first of INFO's texts, with the sum of all wherever a figure is one.
std::string sum_info(const std::vector<std::string_view>& texts);

// For MGET. `sources` says for each key which reply has its value.
void merge_values(const std::vector<std::size_t>& sources, const Replies& replies, Buffer& out);

// Writes the first error, if there is one.
bool write_first_error(const Replies& replies, Buffer& out);

}  // namespace nearside::core
