#include "nearside/insight/traffic.hpp"

#include "nearside/base/random.hpp"

namespace nearside::insight {
namespace {

using namespace std::chrono_literals;

constexpr std::uint64_t samples_per_period = 4096;
constexpr std::uint64_t longest_period = 512;

}  // namespace

void Traffic::add(Owner owner, std::string_view key, Event event, Time now) {
  key = key.substr(0, longest_shown);
  if (event != Event::write && event != Event::absent) hot_keys_.add(owner, key, period_, now);
  if (event != Event::extra_key) prefixes_.add(owner, key, event, period_, now);
  draw_next(now);
}

// The period settles where there are a few thousand samples a second.
void Traffic::draw_next(Time now) {
  const bool is_quiet = now - period_set_ > 2s;
  if (++samples_ == samples_per_period || is_quiet) {
    if (is_quiet) period_ = std::max<std::uint64_t>(1, period_ * samples_ / samples_per_period);
    if (now - period_set_ < 500ms) period_ = std::min(2 * period_, longest_period);
    samples_ = 0;
    period_set_ = now;
  }
  until_sample_ = 1 + chance() % (2 * period_ - 1);
}

}  // namespace nearside::insight
