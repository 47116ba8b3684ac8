#include "nearside/reads/toucher.hpp"

#include "nearside/base/random.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

constexpr Duration flush_interval = std::chrono::milliseconds(50);
constexpr std::size_t most_samples = 512;  // in each flush
constexpr std::size_t longest_touched = 1024;

constexpr std::uint32_t longest_gap = 500;

}  // namespace

Toucher::Toucher(const upstream::Identities& identities, const upstream::Topology& topology)
    : identities_(identities),
      topology_(topology),
      timer_(topology.environment().loop, [this] { flush(); }) {}

void Toucher::sample(const cache::Entry& entry) {
  until_sample_ = gap_ + static_cast<std::uint32_t>(chance() % (gap_ / 2));
  if (!timer_.running()) timer_.start(flush_interval);
  const auto evicts = [](upstream::Node* node) { return node->limits().evicts_by_use(); };
  if (++samples_ > most_samples || entry.is_nil || entry.name().size() > longest_touched ||
      std::ranges::none_of(topology_.primaries(), evicts))
    return;
  keys_[entry.scope()].emplace_back(entry.name());
}

void Toucher::flush() {
  if (samples_ > most_samples) gap_ = std::min(2 * gap_, longest_gap);
  if (samples_ < most_samples / 4) gap_ = std::max(gap_ / 2, least_gap);
  samples_ = 0;

  const Time now = read_clock();
  identities_.for_each([&](upstream::Identity& identity) {
    identity.for_each_lane([&](upstream::Lane& lane) {
      if (!lane.connection().is_open() || lane.connection().is_congested() || lane.is_passed())
        return;
      lane.node().limits().refresh_eviction(lane.connection(), now);
      const auto found = keys_.find(lane.scope());
      if (found != keys_.end() && lane.node().limits().evicts_by_use()) touch(lane, found->second);
    });
  });
  keys_.clear();
}

// On a Cluster, the keys of one command must share a slot.
void Toucher::touch(upstream::Lane& lane, const std::vector<std::string>& keys) const {
  const std::size_t at_once = topology_.is_cluster() ? 1 : keys.size();
  for (std::size_t first = 0; first < keys.size(); first += at_once) {
    std::vector<std::string_view> words{"TOUCH"};
    for (const std::string& key : std::span(keys).subspan(first, at_once)) words.push_back(key);
    lane.connection()
        .send(std::make_unique<upstream::Unheeded>(resp::type::number))
        .append(resp::command(words));
  }
}

}  // namespace nearside::core
