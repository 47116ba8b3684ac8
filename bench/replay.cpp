// Replays a trace, or generated workloads, through each eviction policy, and prints hit ratios
// beside the optimum. All entries have one size.
//
//   nearside_replay ENTRIES [FILE [REQUESTS]]
//
// FILE holds big-endian 32-bit keys, or with a name that ends in .txt, one key on each line.
#include <cmath>
#include <fstream>
#include <random>
#include <set>
#include <unordered_map>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/cache/store.hpp"

namespace {

using namespace nearside;
using Trace = std::vector<std::uint32_t>;

Trace read_trace(const std::string& path, std::size_t limit) {
  std::ifstream file(path, std::ios::binary);
  if (!file) throw std::runtime_error("cannot read " + path);
  Trace trace;
  if (path.ends_with(".txt")) {
    std::unordered_map<std::string, std::uint32_t> numbers;
    for (std::string line; trace.size() < limit && std::getline(file, line);) {
      trace.push_back(
          numbers.try_emplace(line, static_cast<std::uint32_t>(numbers.size())).first->second);
    }
  }
  for (std::array<char, 4> bytes{};
       !path.ends_with(".txt") && trace.size() < limit && file.read(bytes.data(), 4);) {
    std::uint32_t key = 0;
    for (const char byte : bytes) key = key << 8 | static_cast<unsigned char>(byte);
    trace.push_back(key);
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

std::size_t replay(const Trace& trace, config::Policy policy, std::size_t entries) {
  cache::Store store(
      {.max_memory = (64 << 20) + 256 * entries, .max_entries = entries, .policy = policy},
      config::Rules());
  const Time now = read_clock();
  std::size_t hits = 0;
  for (const std::uint32_t number : trace) {
    const std::string name = fmt::format("{:08x}", number);
    const cache::Key key{1, 0, name, {}};
    if (cache::Entry* entry = store.find(key, now)) {
      store.record_hit(*entry);
      ++hits;
    } else {
      store.insert(key, {"v", now});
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

void print_row(std::string_view name, const Trace& trace, std::size_t entries) {
  using enum config::Policy;
  const auto percent = [&](std::size_t hits) {
    return 100.0 * static_cast<double>(hits) / static_cast<double>(trace.size());
  };
  fmt::print("| {} | {} |", name, entries);
  for (const config::Policy policy : {fifo, lru, lfu, arc, s3fifo, tinylfu, automatic}) {
    fmt::print(" {:.1f} |", percent(replay(trace, policy, entries)));
  }
  fmt::print(" {:.1f} |\n", percent(replay_optimal(trace, entries)));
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
    const Trace trace = args.size() > 1
                            ? read_trace(args[1], args.size() > 2 ? positive(args[2]) : SIZE_MAX)
                            : Trace();
    fmt::print(
        "| workload | entries | fifo | lru | lfu | arc | s3fifo | tinylfu | auto | optimum |\n");
    fmt::print("|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|\n");
    if (!trace.empty()) {
      print_row(args[1].substr(args[1].rfind('/') + 1), trace, entries);
      return 0;
    }
    print_row("Zipf 0.7", make_zipf(entries, 0.7, 0), entries);
    print_row("Zipf 0.99", make_zipf(entries, 0.99, 0), entries);
    print_row("Zipf 0.99 with scans", make_zipf(entries, 0.99, 0.4), entries);
    print_row("loop", make_loop(entries), entries);
    return 0;
  } catch (const std::exception& error) {
    std::fputs((std::string(error.what()) + '\n').c_str(), stderr);
    return 2;
  }
}
