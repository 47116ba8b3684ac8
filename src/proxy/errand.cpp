#include "errand.hpp"

#include "nearside/proxy/link.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "retries.hpp"
#include "stale.hpp"
#include "write_path.hpp"

namespace nearside::proxy {
namespace {

using namespace std::chrono_literals;
using command::Kind;
using upstream::Failure;
using upstream::Redirect;
namespace flag = command::flag;

constexpr int most_connection_attempts = 3;

}  // namespace

// The first redirects are followed at once. After that the Cluster needs time to agree with itself.
Duration pause_before(int attempt) {
  return attempt <= 3 ? 0ms : std::min<Duration>(2ms * (1 << std::min(attempt - 4, 8)), 50ms);
}

bool is_unavailable(std::string_view reply) {
  return upstream::is_transient(reply) || reply.starts_with("-CLUSTERDOWN");
}

Errand::Errand(Reply its_reply, const command::Call& call, Target its_target)
    : reply(std::move(its_reply)),
      effects(reply.client().proxy(), call.flags, call.keys),
      request(call.bytes),
      flags(call.flags),
      kind(call.kind),
      shape(call.shape),
      target(std::move(its_target)),
      may_have_several_keys_(call.keys.size() > 1 || call.kind == Kind::exec ||
                             !call.has(flag::always)) {}

void Errand::write_to(Buffer& out) {
  ++attempts_;
  if ((flags & flag::blocks) != 0) blocked_since_ = read_clock();
  preludes_left_ = preludes + (asked ? 1 : 0);
  prelude_error_.clear();
  if (asked) out.append(resp::asking);
  out.append(request);
}

std::optional<std::string_view> Errand::take(std::string_view frame) {
  if (preludes_left_ > 0) {
    const bool is_askings = preludes_left_ > preludes;
    if (resp::is_error(frame) && !is_askings && prelude_error_.empty()) {
      prelude_error_ = frame;
      ran_unguarded_ = kind == Kind::exec && preludes_left_ == preludes;
    }
    --preludes_left_;
    return std::nullopt;
  }
  if (prelude_error_.empty()) return frame;
  const std::string cause(resp::text_of(prelude_error_));
  if (ran_unguarded_) {
    prelude_error_ =
        resp::error("ERR nearside: MULTI was refused, so its commands ran one by one: " + cause);
  } else if (kind == Kind::wait) {
    if (resp::is_error(frame)) return frame;
    prelude_error_ = resp::error("ERR nearside: cannot make WAIT cover earlier writes: " + cause);
  } else if (!frame.starts_with("-EXECABORT")) {
    return frame;
  } else if (!upstream::parse_redirect(prelude_error_)) {
    prelude_error_ = resp::error("EXECABORT Transaction discarded because of: " + cause);
  }
  return prelude_error_;
}

// A script can return any error that it likes, after it has run.
bool Errand::is_plausible(const Redirect& redirect) const {
  if (kind == Kind::unknown || target.slot == upstream::no_slot) return (flags & flag::always) == 0;
  return redirect.kind == Redirect::Kind::try_again ? may_have_several_keys_
                                                    : redirect.slot == target.slot;
}

bool Errand::follow(std::string_view frame, upstream::Node& from) {
  if (!resp::is_error(frame)) return false;
  Client& client = reply.client();
  upstream::Topology& topology = client.proxy().topology;
  if (is_unavailable(frame) && (on_replica || (flags & flag::cacheable) != 0)) {
    if (on_replica) {
      retry(0s);
      return true;
    }
    return answer_stale(reply, request, stale);
  }
  const auto redirect = topology.is_cluster() ? upstream::parse_redirect(frame) : std::nullopt;
  if (topology.mode() == upstream::Topology::Mode::sentinel && frame.starts_with("-READONLY"))
    topology.refresh();
  if (!redirect || !is_plausible(*redirect)) return false;

  asked.reset();
  if (redirect->kind != Redirect::Kind::try_again) {
    upstream::Node* to = topology.follow(*redirect, from);
    if (to == nullptr) return false;
    target = {redirect->slot};
    if (redirect->kind == Redirect::Kind::ask) asked = to->shared_from_this();
  }
  ++client.proxy().stats.redirects;
  // Time spent blocked is not time spent chasing the slot.
  if (read_clock() - 100ms > blocked_since_) {
    deadline_ = never;
    attempts_ = 1;
  }
  if (is_watched) {
    reply.send("_\r\n", resp::Shape::null_array);  // as for any other change to a watched key
  } else if (read_clock() < deadline_) {
    retry(pause_before(attempts_));
  } else {
    give_up(from.describe(Failure::Kind::not_sent, std::string(still_moving)));
  }
  return true;
}

void Errand::recover(const Failure& failure, upstream::Node& from) {
  Client& client = reply.client();
  const bool may_have_written = failure.kind == Failure::Kind::unknown && !is_read();
  if (may_have_written) {
    effects.on_unknown_outcome(request);
    client.retries().give_up_interrupted_reads();
  }
  const upstream::Topology& topology = client.proxy().topology;
  const bool has_other_way = !target.node && !asked && &topology.primary(target.slot) != &from;
  const bool timed_out = from.timed_out_since(long_ago);
  const bool worth_it = has_other_way ? attempts_ < most_connection_attempts
                                      : (failure.was_open || timed_out) && !interrupted_by;
  if (may_have_written || on_link || (failure.kind == Failure::Kind::refused && !on_replica) ||
      !worth_it) {
    give_up(failure);
    return;
  }
  interrupted_by = failure;
  ++client.proxy().stats.retries;
  retry(timed_out && !has_other_way ? from.second_chance() - read_clock() : 0s);
}

void Errand::give_up(const Failure& failure) {
  const bool may_be_stale =
      (flags & flag::cacheable) != 0 && failure.kind != Failure::Kind::refused;
  if (may_be_stale && answer_stale(reply, request, stale)) return;
  if ((flags & flag::opens) != 0 && !failure.reply.starts_with("-NOAUTH"))
    reply.client().close_after_replies();
  reply.fail(failure);
}

void Errand::retry(Duration delay) {
  on_replica = false;
  Client& client = reply.client();
  client.retries().add(std::move(*this), delay);
}

void Errand::send_again() {
  Client& client = reply.client();
  Proxy& proxy = client.proxy();
  deadline_ = std::min(deadline_, client.now() + proxy.settings.upstream.timeout);
  upstream::Node& node = asked         ? *asked
                         : target.node ? *target.node
                                       : proxy.topology.primary(target.slot);
  if (interrupted_by && node.timed_out_since(long_ago)) {
    give_up(*interrupted_by);
  } else if (!node.is_available()) {
    give_up(node.refusal());
  } else if (!on_link) {
    forward(std::move(*this), client.session().identity->lane(node, client.session().database));
  } else if (client.left() != never && (flags & flag::blocks) != 0) {
    client.close_after_replies();
  } else if (Link* link = client.links().borrow(node)) {
    link->send(std::move(*this));
  } else {
    give_up(pool_exhausted(node));
  }
}

}  // namespace nearside::proxy
