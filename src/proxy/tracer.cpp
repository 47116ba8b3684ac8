#include "nearside/proxy/tracer.hpp"

#include "nearside/base/random.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::core {

void Tracer::start(double share, Sink sink) {
  share_ = share;
  sink_ = std::move(sink);
  unanswered_.clear();
  draw_next();
}

void Tracer::draw_next() {
  if (share_ <= 0 || share_ >= 1) {
    to_skip_ = share_ <= 0 ? SIZE_MAX : 0;
  } else {
    to_skip_ = std::geometric_distribution<std::size_t>(share_)(chance);
  }
}

// The counter that moves shows which tier answered. The name of an unknown command is hidden, since
// it could be anything.
Step Tracer::trace(Client& client, const command::Call& call, const std::function<Step()>& run) {
  const std::string_view name = call.kind == command::Kind::unknown ? "unknown" : call.spec->name;
  Span span{std::string(name), {}, "none", client.session().database(), client.arrival()};
  if (!call.keys.empty())
    span.rule = reads_.forwarder().settings().rules.match(call.keys[0]).prefix;

  const ReadCounts before = reads_.counts().total();
  const std::uint64_t stale_before = reads_.forwarder().stale_replies();
  const ReplyQueue::Ticket ticket = client.replies().next_ticket();
  const std::size_t written = client.replies().written().size();
  const Step step = run();
  if (step != Step::done || !sink_) return step;
  draw_next();

  const bool took_place = client.replies().next_ticket() != ticket;
  if (took_place) span.tier = "redis";
  if (client.replies().is_open(ticket)) {
    constexpr std::size_t most_unanswered = 4096;
    if (unanswered_.size() < most_unanswered) {
      unanswered_.emplace(std::pair(client.id(), ticket), std::move(span));
    } else {
      ++dropped_;
    }
    return step;
  }
  const ReadCounts after = reads_.counts().total();
  if (after.hits != before.hits) span.tier = "memory";
  if (after.bloom_hits != before.bloom_hits) span.tier = "bloom";
  if (reads_.forwarder().stale_replies() != stale_before) span.tier = "stale";
  const std::string_view tail = client.replies().written();
  span.failed = took_place ? latest_failed_
                           : span.tier != "memory" &&
                                 resp::is_error(tail.substr(std::min(written, tail.size())));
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

}  // namespace nearside::core
