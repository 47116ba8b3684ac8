#include "nearside/proxy/tracer.hpp"

#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::proxy {

void Tracer::start(double share, Sink sink) {
  share_ = share;
  sink_ = std::move(sink);
  unanswered_.clear();
  draw_next();
}

void Tracer::draw_next() {
  if (share_ <= 0 || share_ >= 1) {
    until_sample_ = share_ <= 0 ? INT64_MAX : 1;
  } else {
    until_sample_ = 1 + std::geometric_distribution<std::int64_t>(share_)(random_);
  }
}

// The tier shows in which counter moves. A name that is no command may be anything, so it is
// hidden.
Step Tracer::trace(Client& client, const command::Call& call) {
  Proxy& proxy = client.proxy();
  Span span{std::string(call.spec->name), {}, "none", client.session().database, client.arrival()};
  std::optional<std::string_view> key;
  if (!call.keys.empty()) key = call.keys[0];
  if (call.kind == command::Kind::unknown) {
    const auto* added = find_added(proxy.added_commands, call.args);
    const bool is_added = added != nullptr;
    span.command = is_added ? added->first : "unknown";
    if (is_added && call.args.size() > 1 && added->second.takes_key_first()) key = call.args[1];
  }
  if (key) span.rule = proxy.settings.rules.match(*key).prefix;

  const ReadCounts before = proxy.stats.reads();
  const std::uint64_t stale_before = proxy.stats.stale_replies;
  const ReplyQueue::Ticket ticket = client.replies().next_ticket();
  const std::size_t written = client.replies().written().size();
  const Step step = dispatch(client, call);
  if (step != Step::done || !sink_) return step;
  draw_next();

  if (client.replies().next_ticket() != ticket) span.tier = "redis";
  if (client.replies().is_open(ticket)) {
    constexpr std::size_t most_unanswered = 4096;
    if (unanswered_.size() < most_unanswered) {
      unanswered_.emplace(std::pair(client.id(), ticket), std::move(span));
    } else {
      ++proxy.stats.spans_dropped;
    }
    return step;
  }
  const ReadCounts after = proxy.stats.reads();
  if (after.hits != before.hits) span.tier = "memory";
  if (after.bloom_hits != before.bloom_hits) span.tier = "bloom";
  if (proxy.stats.stale_replies != stale_before) span.tier = "stale";
  const std::string_view tail = client.replies().written();
  span.failed =
      span.tier == "redis" ||  // which was known to be down
      (span.tier != "memory" && resp::is_error(tail.substr(std::min(written, tail.size()))));
  span.end = read_clock();
  sink_(std::move(span));
  return step;
}

void Tracer::finish(const Client& client, ReplyQueue::Ticket ticket, std::string_view reply) {
  auto found = unanswered_.extract({client.id(), ticket});
  if (!found) return;
  found.mapped().end = read_clock();
  found.mapped().failed = resp::is_error(reply);
  sink_(std::move(found.mapped()));
}

}  // namespace nearside::proxy
