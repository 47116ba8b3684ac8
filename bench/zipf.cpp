// Fifty clients without a pipeline read and write keys of Zipf 0.99, 5% of them writes. Prints the
// requests a second, then the median, p99 and mean of all, and the locks' median, in microseconds.
// Usage: nearside_zipf PORT KEYS REQUESTS RATE LOCK_EVERY SEED
//
// At a RATE, a request's time counts from when it was due. At 0, each follows the last reply.
#include <algorithm>
#include <cmath>
#include <deque>
#include <iostream>
#include <numeric>
#include <random>

#include <fmt/format.h>

#include "loopback.hpp"
#include "nearside/net/stream.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/reply_scanner.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::bench {
namespace {

struct Plan {
  config::Address server;
  std::size_t keys;
  std::size_t requests;
  double rate;
  std::size_t lock_every;  // 0: no locks
  std::size_t seed;
};

class Load {
 public:
  explicit Load(Plan plan) : plan_(std::move(plan)), random_(plan_.seed), weights_(plan_.keys) {
    double sum = 0;
    for (std::size_t i = 0; i < weights_.size(); ++i) weights_[i] = sum += std::pow(i + 1, -0.99);
    for (int i = 0; i < 50; ++i) idle_.push_back(&callers_.emplace_back(*this));
  }

  void run() {
    net::Task spin([] {});  // a sleep would add its wake-up to every time
    const Time began = next_due_ = read_clock();
    while (times_.size() < plan_.requests) {
      while (sent_ < plan_.requests && !idle_.empty() && next_due_ <= read_clock()) send_next();
      loop_.yield(spin);
      loop_.run_once();
    }
    const auto count = static_cast<double>(times_.size());
    const double seconds = std::chrono::duration<double>(read_clock() - began).count();
    fmt::print("{} {} {} {} {}\n", count / seconds, quantile(times_, 0.5), quantile(times_, 0.99),
               std::reduce(times_.begin(), times_.end()) / count, quantile(lock_times_, 0.5));
  }

 private:
  struct Caller {
    explicit Caller(Load& load) : stream([&load, this] { load.read(*this); }, [] {}) {
      stream.open(connect_to(load.loop_, load.plan_.server), nullptr);
    }
    net::Stream stream;
    Buffer input;
    resp::ReplyScanner scanner;
    Time asked;
    bool is_lock = false;
  };

  static double quantile(std::vector<double>& times, double share) {
    std::ranges::sort(times);
    const auto place = static_cast<std::size_t>(share * static_cast<double>(times.size()));
    return times.empty() ? 0 : times[place];
  }

  double draw() { return std::uniform_real_distribution()(random_); }

  void send_next() {
    Caller& caller = *idle_.front();
    idle_.pop_front();
    caller.asked = plan_.rate > 0 ? next_due_ : read_clock();
    if (plan_.rate > 0) {
      const double gap = std::exponential_distribution(plan_.rate)(random_);
      next_due_ += Duration(std::llround(1e9 * gap));
    }
    caller.is_lock = plan_.lock_every != 0 && random_() % plan_.lock_every == 0;
    const auto rank = std::ranges::lower_bound(weights_, draw() * weights_.back());
    const std::string key = fmt::format("key:{:012}", rank - weights_.begin());
    Buffer out;
    if (caller.is_lock) {
      out.append(resp::command({"SET", fmt::format("lock:{}", sent_), "1", "NX", "PX", "100"}));
    } else {
      out.append(draw() < 0.05 ? resp::command({"SET", key, value_}) : resp::command({"GET", key}));
    }
    caller.stream.write(out);
    ++sent_;
  }

  void read(Caller& caller) {
    if (caller.stream.read(caller.input).ended) throw std::runtime_error(caller.stream.cause());
    const std::string_view reply = caller.input.view();
    if (caller.scanner.scan(reply) != resp::Scan::complete) return;
    if (resp::is_error(reply)) throw std::runtime_error(std::string(reply));
    times_.push_back(
        std::chrono::duration<double, std::micro>(read_clock() - caller.asked).count());
    if (caller.is_lock) lock_times_.push_back(times_.back());
    caller.input.clear();
    idle_.push_back(&caller);
  }

  Plan plan_;
  std::mt19937_64 random_;
  std::vector<double> weights_;  // summed up to each rank
  std::string value_ = std::string(128, 'v');
  net::Loop loop_;
  std::deque<Caller> callers_;
  std::deque<Caller*> idle_;
  std::size_t sent_ = 0;
  Time next_due_;
  std::vector<double> times_;
  std::vector<double> lock_times_;
};

}  // namespace
}  // namespace nearside::bench

int main(int count, char** words) try {
  using namespace nearside::bench;
  if (count != 7) return 2;
  Load({loopback(words[1]), std::stoul(words[2]), std::stoul(words[3]), std::stod(words[4]),
        std::stoul(words[5]), std::stoul(words[6])})
      .run();
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
