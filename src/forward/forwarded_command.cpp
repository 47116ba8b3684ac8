#include "nearside/forward/forwarded_command.hpp"

#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/forward/error_check.hpp"
#include "nearside/forward/forwarder.hpp"
#include "nearside/forward/retries.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using namespace std::chrono_literals;
using command::Kind;
using upstream::Failure;
using upstream::Redirect;
namespace flag = command::flag;

constexpr int most_connection_attempts = 3;
constexpr Duration longest_pause = 50ms;

constexpr std::string_view try_again =
    "-TRYAGAIN Multiple keys request during rehashing of slot\r\n";

std::uint32_t count_commands_with_keys(std::string_view transaction) {
  std::uint32_t count = 0;
  command::for_each_call(transaction, [&](const command::Call& call) {
    count += command::touches_keys(call) ? 1U : 0U;
  });
  return count;
}

}  // namespace

// The first redirects are followed at once. After that the Cluster needs time to agree with itself.
Duration pause_before(int attempt) {
  return attempt <= 3 ? 0ms
                      : std::min<Duration>(2ms * (1 << std::min(attempt - 4, 8)), longest_pause);
}

bool may_try(int attempt, Time deadline, const config::Settings& settings) {
  return read_clock() < deadline || attempt <= 4 + settings.upstream.timeout / longest_pause;
}

bool is_unavailable(std::string_view reply) {
  return upstream::is_transient(reply) || reply.starts_with("-CLUSTERDOWN");
}

ForwardedCommand::ForwardedCommand(Forwarder& forwarder, Reply its_reply, const command::Call& call,
                                   Target its_target)
    : reply(std::move(its_reply)),
      effects(forwarder.changes(), *reply.client().session().identity(), call.flags, call.keys,
              call.bytes),
      request(call.unfinished != nullptr ? SharedBytes(command::outline_of(call))
                                         : reply.client().keep(call.bytes)),
      flags(call.flags),
      kind(call.kind),
      shape(call.shape),
      target(std::move(its_target)),
      stale(call.options.stale),
      guess(forwarder.guess_reply(call, forwarder.node_for(target))),
      caching(reply.client().caching()),
      forwarder_(forwarder),
      reply_types_(call.spec->replies),
      is_unfinished_(call.unfinished != nullptr),
      asked_(target.is_asked ? target.node : nullptr) {}

ForwardedCommand::Preludes& ForwardedCommand::preludes() {
  if (!preludes_) preludes_ = std::make_unique<Preludes>();
  return *preludes_;
}

void ForwardedCommand::make_transaction(TransactionBody body) {
  preludes().count = static_cast<std::uint32_t>(body.shapes.size() + 1);
  transaction_ = std::make_unique<TransactionBody>(std::move(body));
}

void ForwardedCommand::add_prelude(std::string_view command) {
  request = SharedBytes(std::string(command).append(request.view()));
  ++preludes().count;
}

Buffer& ForwardedCommand::write_to(upstream::Connection& connection) {
  ++attempts_;
  if (!is_read()) reply.client().sequence().note_write();
  if ((flags & flag::blocks) != 0) blocked_since_ = read_clock();
  preludes_left_ = prelude_count() + (asked_ ? 1 : 0);
  if (preludes_) *preludes_ = {prelude_count(), {}, {}};

  Output& out = connection.output();
  if (has(flag::own_errors)) [[unlikely]]
    out.tail().append(question_ahead());
  if (asked_) out.tail().append(resp::asking);
  if (!is_unfinished_) out.append(request);  // else its dedicated connection sends it
  return out.tail();
}

// While a slot moves, a refusal may be over before a question that follows it is answered.
std::string ForwardedCommand::question_ahead() {
  check_.reset();
  const upstream::Topology& topology = forwarder_.topology();
  if (!topology.is_cluster() || target.slot == upstream::no_slot || has(flag::blocks) ||
      !caching.empty() ||
      (attempts_ == 1 && !topology.moved_since(target.slot, recent_time() - 2s)))
    return "";
  const ErrorCheck::Question question =
      ErrorCheck::question_ahead(request.view(), target.slot, *reply.client().session().identity());
  if (question.keys == 0) return "";
  check_ = std::make_shared<ErrorCheck>();
  check_->keys_ahead = question.keys;
  preludes_left_ += asked_ ? 2U : 1U;
  return asked_ ? std::string(resp::asking) + question.bytes : question.bytes;
}

void ForwardedCommand::take_prelude(std::string_view frame) {
  if (preludes_left_-- > prelude_count()) {
    // It is the reply to ASKING, or to the question ahead.
    if (check_ && upstream::parse_redirect(frame)) check_->answer.value = frame;
    if (check_ && check_->finds_keys_missing(frame)) check_.reset();
    return;
  }
  const std::size_t index = prelude_count() - 1 - preludes_left_;
  if (passes_preludes_on()) {
    // If MULTI was refused, this is the command's own reply and not QUEUED.
    const resp::Shape its_shape = index == 0 ? resp::Shape::plain : transaction_->shapes[index - 1];
    Buffer out;
    resp::write_reply(out, frame, its_shape, reply.client().session().protocol());
    preludes_->replies += out.view();
  } else if (resp::is_error(frame) && preludes_->errors++ == 0) {
    preludes_->error = frame;
    preludes_->ran_unguarded = kind == Kind::exec && index == 0;
  }
}

std::optional<std::string_view> ForwardedCommand::take(std::string_view frame) {
  if (preludes_left_ > 0) {
    take_prelude(frame);
    return std::nullopt;
  }
  if (!preludes_ || preludes_->error.empty()) return frame;
  const std::string cause(resp::text_of(preludes_->error));
  if (preludes_->ran_unguarded) {
    preludes_->error =
        resp::error("ERR nearside: MULTI was refused, so its commands ran one by one: " + cause);
  } else if (kind == Kind::wait) {
    if (resp::is_error(frame)) return frame;
    preludes_->error = resp::error("ERR nearside: cannot make WAIT cover earlier writes: " + cause);
  } else if (!frame.starts_with("-EXECABORT")) {
    return frame;
  } else if (!upstream::parse_redirect(preludes_->error)) {
    preludes_->error = resp::error("EXECABORT Transaction discarded because of: " + cause);
  } else if (preludes_->error.starts_with("-ASK ") &&
             preludes_->errors < count_commands_with_keys(request.view())) {
    return try_again;  // a command was queued, so its keys have not moved yet
  }
  return preludes_->error;
}

void ForwardedCommand::answer(std::string_view frame) {
  // An error of Nearside's own closes a client that wants no replies. A script's must not.
  if (has(flag::own_errors) && reply.is_muted()) frame = resp::ok;
  if (watcher) stream_ ? watcher->on_unseen() : watcher->on_answer(frame);
  if (!transaction_) {
    reply.send(frame, shape);
    return;
  }
  Buffer out;
  write_answer(frame, out);
  reply.send(out.view());
}

void ForwardedCommand::write_answer(std::string_view frame, Buffer& out) const {
  const resp::Protocol protocol = reply.client().session().protocol();
  if (preludes_) out.append(preludes_->replies);
  if (transaction_) {
    resp::write_results(out, frame, transaction_->shapes, protocol);
  } else {
    resp::write_reply(out, frame, shape, protocol);
  }
}

// A write that a replica refused has not run. But if the client has sent more behind it, that has.
bool ForwardedCommand::retries_refused_write(std::string_view frame, upstream::Node& from) {
  if (!frame.starts_with("-READONLY") || (flags & flag::writes) == 0 || transaction_ ||
      !forwarder_.topology().is_looking_for_primary())
    return false;
  // The search for a primary may end before the lane has been told its role.
  forwarder_.topology().on_role(from, true);
  if (attempts_ > 1 || is_dedicated || reply.number() != reply.client().sequence().last_number())
    return false;
  forwarder_.count_retry();
  is_dedicated = reply.client().session().wants_redirects();
  retry(0s);
  return true;
}

bool ForwardedCommand::answer_if_stale() {
  // An unanswered script may yet turn out to have changed the key.
  return (flags & flag::cacheable) != 0 && !asked_ && !stream_ &&
         !reply.client().sequence().has(Order::bars_hits) &&
         forwarder_.answer_stale(reply, request.view(), stale);
}

bool may_overtake(Client& client, const upstream::Holdup& holdup) {
  const bool is_culprit = client.id() == holdup.request->owner;
  if (is_culprit && holdup.hurts_others) connections_of(client).note_heavy();
  return !is_culprit && !client.sequence().has_writes() && !client.is_closing();
}

bool ForwardedCommand::overtake(const upstream::Holdup& holdup) {
  if (!may_overtake(reply.client(), holdup) || asked_ || stream_) return false;
  retry(0s);
  return true;
}

bool ForwardedCommand::follow(std::string_view frame, upstream::Node& from) {
  if (!resp::is_error(frame)) return false;
  return has(flag::own_errors) ? check_error(frame, from) : obey(frame, from);
}

bool ForwardedCommand::check_error(std::string_view frame, upstream::Node& from) {
  upstream::Topology& topology = forwarder_.topology();
  const auto redirect = topology.is_cluster() ? upstream::parse_redirect(frame) : std::nullopt;
  // Where a command without a row has its keys is a guess, and the question went by that.
  const auto ahead = std::exchange(check_, nullptr);
  const bool was_asked =
      ahead && redirect && (redirect->slot == target.slot || redirect->slot == upstream::no_slot);
  if (was_asked && ahead->answer.value) return obey(*ahead->answer.value, from);

  const bool has_other_way =
      on_replica || (has(flag::cacheable) && (forwarder_.serves_stale() || stale));
  if (!redirect && !(is_unavailable(frame) && has_other_way)) return false;

  const Session& session = reply.client().session();
  check_ = ErrorCheck::ask(
      forwarder_, *session.identity(), session.database(),
      {request.view(), frame, target.slot, from, on_replica, asked_ != nullptr, was_asked});
  if (!check_) return false;
  Retries::of(reply.client(), forwarder_).add(std::move(*this), 0s);
  return true;
}

bool ForwardedCommand::is_in_doubt() const {
  return check_ && !check_->error.empty();
}

bool ForwardedCommand::awaits_check(net::Task& task) const {
  if (!check_->answer.value) check_->answer.waiting.add(task);
  return !check_->answer.value;
}

void ForwardedCommand::settle() {
  const std::shared_ptr<ErrorCheck> check = std::exchange(check_, nullptr);
  const std::string answer_given = check->answer.value.value_or("");
  if (const std::string error = check->confirmed_error();
      !error.empty() && obey(error, *check->node))
    return;
  // The user may not ask. If the slot has moved, its next try shall find it.
  if (answer_given.starts_with("-NOPERM")) forwarder_.topology().refresh();
  effects.on_reply(check->error, *check->node, cache::no_lane);
  if (answer_given.empty()) {
    reply.fail(check->node->describe(Failure::Kind::unknown,
                                     "it was lost before it had confirmed a refusal"));
  } else {
    answer(check->error);
  }
}

// The error is the server's own, so the command has not run.
bool ForwardedCommand::obey(std::string_view frame, upstream::Node& from) {
  upstream::Topology& topology = forwarder_.topology();
  if (is_unavailable(frame) && (on_replica || (flags & flag::cacheable) != 0)) {
    if (on_replica) {
      retry(0s);
      return true;
    }
    return forwarder_.answer_stale(reply, request.view(), stale);
  }
  const auto redirect = topology.is_cluster() ? upstream::parse_redirect(frame) : std::nullopt;
  if (retries_refused_write(frame, from)) return true;
  if (!redirect) return false;

  asked_.reset();
  if (redirect->kind != Redirect::Kind::try_again) {
    upstream::Node* to = topology.follow(*redirect, from);
    if (to == nullptr) return false;
    target = {redirect->slot};
    if (redirect->kind == Redirect::Kind::ask) asked_ = to->shared_from_this();
  }
  forwarder_.count_redirect();
  ask_age_.note_reply();
  // Time spent blocked is not time spent chasing the slot.
  if (read_clock() - 100ms > blocked_since_) {
    deadline_ = never;
    attempts_ = 1;
  }
  if (transaction_ && transaction_->is_watched) {
    reply.send("_\r\n", resp::Shape::null_array);  // as for any other change to a watched key
  } else if (is_unfinished_) {
    reply.send(
        "-TRYAGAIN nearside: the key's slot has moved, and the request was too large to keep; it "
        "did not run\r\n");
  } else if (may_try(attempts_ + 1, deadline_, forwarder_.settings())) {
    retry(pause_before(attempts_));
  } else {
    give_up(from.describe(Failure::Kind::not_sent, std::string(still_moving)));
  }
  return true;
}

void ForwardedCommand::recover(const Failure& failure, upstream::Node& from) {
  Client& client = reply.client();
  const bool may_have_written = failure.kind == Failure::Kind::unknown && !is_read();
  if (may_have_written) {
    effects.on_unknown_outcome(request.view());
    Retries::of(client, forwarder_).give_up_interrupted_reads();
  }
  if (failure.is_full && !is_dedicated) {
    is_dedicated = true;
    retry(0s);
    return;
  }

  const upstream::Topology& topology = forwarder_.topology();
  const bool has_other_way = !target.node && !asked_ && &topology.primary(target.slot) != &from;
  const bool timed_out = from.timed_out_since(long_ago);
  const bool worth_it = has_other_way ? attempts_ < most_connection_attempts
                                      : (failure.was_open || timed_out) && !interrupted_by_;
  // Redis closes a connection whose replies pass its output limit. Alone, the read shows if it is
  // why.
  const bool was_closed_on_it =
      failure.kind == Failure::Kind::unknown && failure.was_open && !has_other_way;
  if (was_closed_on_it && !is_dedicated && is_read()) connections_of(client).note_heavy();
  if (was_closed_on_it && is_dedicated && (flags & flag::blocks) == 0)
    forwarder_.note_too_large(guess, request.view());
  if (may_have_written || is_dedicated || stream_ ||
      (failure.kind == Failure::Kind::refused && !on_replica) || !worth_it) {
    give_up(failure);
    return;
  }
  interrupted_by_ = std::make_unique<Failure>(failure);
  forwarder_.count_retry();
  retry(timed_out && !has_other_way ? from.second_chance() - read_clock() : 0s);
}

void ForwardedCommand::give_up(const Failure& failure) {
  const bool may_be_stale =
      (flags & flag::cacheable) != 0 && failure.kind != Failure::Kind::refused;
  if (may_be_stale && forwarder_.answer_stale(reply, request.view(), stale)) return;
  if ((flags & flag::opens) != 0 && !failure.reply.starts_with("-NOAUTH"))
    reply.client().close_after_replies();
  upstream::Failure told = failure;
  if (passes_preludes_on()) {
    told.reply = preludes_->replies;
    for (std::size_t i = 0; i <= preludes_left_; ++i) told.reply += failure.reply;
  }
  reply.fail(told);
}

void ForwardedCommand::retry(Duration delay) {
  on_replica = false;
  Client& client = reply.client();
  client.sequence().note_retry(read_clock());
  Retries::of(client, forwarder_).add(std::move(*this), delay);
}

void ForwardedCommand::send_again(Way way) {
  is_dedicated = is_dedicated || way == Way::alone;
  if (watcher && is_dedicated) std::exchange(watcher, nullptr)->on_unseen();
  Client& client = reply.client();
  deadline_ = std::min(deadline_, client.now() + forwarder_.settings().upstream.timeout);
  if (asked_ && ask_age_.must_ask_again()) asked_.reset();
  upstream::Node& node = asked_        ? *asked_
                         : target.node ? *target.node
                                       : forwarder_.topology().primary(target.slot);
  if (interrupted_by_ && node.timed_out_since(long_ago)) {
    give_up(*interrupted_by_);
  } else if (!node.is_available()) {
    give_up(node.refusal());
  } else if (!is_dedicated) {
    const Target there{target.slot, node.shared_from_this()};
    forwarder_.forward(std::move(*this),
                       forwarder_.primary_lane(client, there, way == Way::lane_for_reads).lane);
  } else if (client.left() != never && (flags & flag::blocks) != 0) {
    client.close_after_replies();
  } else if (DedicatedConnection* dedicated =
                 connections_of(client).borrow(node, term_of(flags, kind))) {
    dedicated->send(std::move(*this));
  } else {
    give_up(pool_exhausted(node));
  }
}

}  // namespace nearside::core
