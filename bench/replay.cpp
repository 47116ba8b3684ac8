// Replays a trace, or generated workloads, through each eviction policy, and prints hit ratios
// beside the optimum.
//
//   nearside_replay ENTRIES [FILE [REQUESTS]]
//
// FILE holds big-endian 32-bit keys; or, if its name ends in .txt, one key on each line; or, if it
// ends in .csv, a key, a comma and a size in bytes on each line. A trace without sizes is replayed
// twice: with one size for all, and with sizes from 100 bytes to 100 KB. With sizes, the cache has
// the memory for ENTRIES keys of the mean size.
#include <cmath>
#include <fstream>
#include <numeric>
#include <random>
#include <set>
#include <unordered_map>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/cache/store.hpp"

namespace {

using namespace nearside;
using Trace = std::vector<std::uint32_t>;

using Sizes = std::vector<std::size_t>;  // by key

constexpr double smallest = 100;
constexpr double spread = 1000;

// It numbers the keys from 0.
Trace read_trace(const std::string& path, std::size_t limit, Sizes& sizes) {
  std::ifstream file(path, std::ios::binary);
  if (!file) throw std::runtime_error("cannot read " + path);
  Trace trace;
  std::unordered_map<std::string, std::uint32_t> numbers;
  const bool has_sizes = path.ends_with(".csv");
  const bool has_lines = has_sizes || path.ends_with(".txt");
  for (std::string key(4, ' ');
       trace.size() < limit && (has_lines ? std::getline(file, key) : file.read(key.data(), 4));) {
    if (has_sizes) {
      if (key.ends_with('\r')) key.pop_back();
      const std::size_t comma = key.rfind(',');
      const std::int64_t size =
          comma == std::string::npos ? -1 : parse_integer(key.substr(comma + 1)).value_or(-1);
      if (size < 0 || size > (64 << 20))
        throw std::runtime_error(
            fmt::format("{}:{}: expected a key, a comma and a size", path, trace.size() + 1));
      key.resize(comma);
      if (!numbers.contains(key)) sizes.push_back(static_cast<std::size_t>(size));
    }
    trace.push_back(
        numbers.try_emplace(key, static_cast<std::uint32_t>(numbers.size())).first->second);
  }
  if (trace.empty()) throw std::runtime_error(path + " holds no requests");
  return trace;
}

// `scan_share` of each stretch of five cache sizes is a scan of keys that never come back.
Trace make_zipf(std::size_t entries, double skew, double scan_share) {
  std::vector<double> weights(40 * entries);
  for (std::size_t i = 0; i < weights.size(); ++i)
    weights[i] = std::pow(static_cast<double>(i + 1), -skew);
  std::discrete_distribution<std::uint32_t> zipf(weights.begin(), weights.end());
  std::mt19937 random(1);
  Trace trace(100 * entries);
  for (std::size_t i = 0; i < trace.size(); ++i) {
    const bool scans =
        static_cast<double>(i % (5 * entries)) < scan_share * 5 * static_cast<double>(entries);
    trace[i] = scans ? static_cast<std::uint32_t>(weights.size() + i) : zipf(random);
  }
  return trace;
}

Trace make_loop(std::size_t entries) {
  Trace trace(100 * entries);
  for (std::size_t i = 0; i < trace.size(); ++i)
    trace[i] = static_cast<std::uint32_t>(i % (entries * 3 / 2 + 1));
  return trace;
}

// Each power of ten is as likely. `tie` from -1 to 1 says how far a key's size follows its number.
Sizes make_sizes(const Trace& trace, double tie = 0) {
  Sizes sizes(std::ranges::max(trace) + std::size_t{1});
  std::mt19937 random(2);
  for (std::size_t key = 0; key < sizes.size(); ++key) {
    const double rank =
        std::log(static_cast<double>(key + 1)) / std::log(static_cast<double>(sizes.size() + 1));
    const double place = (1 - std::abs(tie)) * std::uniform_real_distribution()(random) +
                         std::abs(tie) * (tie < 0 ? 1 - rank : rank);
    sizes[key] = static_cast<std::size_t>(smallest * std::pow(spread, place));
  }
  return sizes;
}

std::size_t replay(const Trace& trace, const Sizes& sizes, config::Policy policy,
                   std::size_t entries) {
  config::CacheSettings settings{
      .max_memory = (64 << 20) + 256 * entries, .max_entries = entries, .policy = policy};
  const std::string values(sizes.empty() ? 1 : std::ranges::max(sizes), 'v');
  if (!sizes.empty()) {
    const std::size_t mean =
        std::accumulate(sizes.begin(), sizes.end(), std::size_t{0}) / sizes.size();
    settings = {
        .max_memory = entries * (mean + 100), .max_entry_size = values.size(), .policy = policy};
  }
  cache::Store store(settings, config::Rules());
  const Time now = read_clock();
  std::size_t hits = 0;
  for (const std::uint32_t number : trace) {
    const std::string name = fmt::format("{:08x}", number);
    const cache::Key key{1, 0, name, {}};
    if (cache::Entry* entry = store.find(key, now)) {
      store.record_hit(*entry);
      ++hits;
    } else {
      store.insert(key,
                   {std::string_view(values).substr(0, sizes.empty() ? 1 : sizes[number]), now});
    }
  }
  return hits;
}

// Belady's rule: evict the entry whose next request is furthest away.
std::size_t replay_optimal(const Trace& trace, std::size_t entries) {
  std::vector<std::size_t> next(trace.size());
  std::unordered_map<std::uint32_t, std::size_t> later;
  for (std::size_t i = trace.size(); i-- > 0;) {
    next[i] = std::exchange(later.try_emplace(trace[i], trace.size() + i).first->second, i);
  }
  std::set<std::size_t> cached;  // by the time of the next request
  std::size_t hits = 0;
  for (std::size_t i = 0; i < trace.size(); ++i) {
    hits += cached.erase(i);
    if (cached.size() == entries) cached.erase(std::prev(cached.end()));
    cached.insert(next[i]);
  }
  return hits;
}

void print_row(std::string_view name, const Trace& trace, std::size_t entries,
               const Sizes& sizes = {}) {
  using enum config::Policy;
  const auto percent = [&](std::size_t hits) {
    return 100.0 * static_cast<double>(hits) / static_cast<double>(trace.size());
  };
  fmt::print("| {} | {} |", name, entries);
  for (const config::Policy policy : {fifo, lru, lfu, arc, s3fifo, tinylfu, automatic}) {
    fmt::print(" {:.1f} |", percent(replay(trace, sizes, policy, entries)));
  }
  fmt::print(" {} |\n",
             sizes.empty() ? fmt::format("{:.1f}", percent(replay_optimal(trace, entries))) : "");
}

std::size_t positive(std::string_view text) {
  const auto number = parse_integer(text).value_or(0);
  if (number <= 0) throw std::runtime_error("usage: nearside_replay ENTRIES [FILE [REQUESTS]]");
  return static_cast<std::size_t>(number);
}

}  // namespace

int main(int argc, char** argv) {
  try {
    const std::vector<std::string> args(argv + 1, argv + argc);
    const std::size_t entries = positive(args.empty() ? "" : args[0]);
    Sizes sizes;
    const Trace trace =
        args.size() > 1 ? read_trace(args[1], args.size() > 2 ? positive(args[2]) : SIZE_MAX, sizes)
                        : Trace();
    fmt::print(
        "| workload | entries | fifo | lru | lfu | arc | s3fifo | tinylfu | auto | optimum |\n");
    fmt::print("|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|\n");
    if (!trace.empty()) {
      const std::string name = args[1].substr(args[1].rfind('/') + 1);
      print_row(name, trace, entries, sizes);
      if (sizes.empty()) print_row(name + ", mixed sizes", trace, entries, make_sizes(trace));
      return 0;
    }
    const std::vector<std::pair<std::string, Trace>> workloads{
        {"Zipf 0.7", make_zipf(entries, 0.7, 0)},
        {"Zipf 0.99", make_zipf(entries, 0.99, 0)},
        {"Zipf 0.99 with scans", make_zipf(entries, 0.99, 0.4)},
        {"loop", make_loop(entries)}};
    for (const auto& [name, its] : workloads) print_row(name, its, entries);
    for (const auto& [name, its] : workloads)
      print_row(name + ", mixed sizes", its, entries, make_sizes(its));
    const Trace& skewed = workloads[1].second;
    print_row("Zipf 0.99, popular keys smaller", skewed, entries, make_sizes(skewed, 0.3));
    print_row("Zipf 0.99, popular keys larger", skewed, entries, make_sizes(skewed, -0.3));
    return 0;
  } catch (const std::exception& error) {
    std::fputs((std::string(error.what()) + '\n').c_str(), stderr);
    return 2;
  }
}
