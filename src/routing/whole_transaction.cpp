// Starts a transaction in front of one server. If all of it is already in the input, as client
// libraries send it, it takes the lane in one piece. Otherwise it takes a dedicated connection.

#include "nearside/client/clients.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "nearside/routing/router.hpp"

namespace nearside::core {
namespace {

namespace flag = command::flag;

constexpr std::size_t largest_whole = 256 << 10;

struct Whole {
  std::string bytes;         // from MULTI through EXEC
  std::size_t consumed = 0;  // of the input behind MULTI
  TransactionBody body = {};
  std::size_t body_end = 0;                   // in `bytes`
  command::Flags flags = 0;                   // of the commands in between
  std::vector<Recorder::Part> commands = {};  // MULTI and those
  const command::Spec* exec = nullptr;
};

std::optional<Whole> find_whole(const Client& client, const command::Call& multi,
                                std::size_t largest_request,
                                const Router::NeedsStages& needs_stages) {
  const std::string_view input = client.lookahead().substr(0, largest_whole);
  resp::RequestScanner scanner;
  resp::Request request;
  Whole whole{std::string(multi.bytes)};
  whole.commands.emplace_back(multi);
  while (scanner.scan(input.substr(whole.consumed), {largest_request}, request) ==
             resp::Scan::complete &&
         !request.args.empty()) {
    const command::Call call = command::classify(request.args, request.bytes);
    whole.consumed += request.consumed;
    whole.body_end = whole.bytes.size();
    whole.bytes += request.bytes;
    whole.exec = call.spec;
    if (call.kind == command::Kind::exec) return whole;
    if (!fits_lane(call, client.session().protocol()) || call.kind == command::Kind::info ||
        needs_stages(call))
      break;
    whole.flags |= call.flags;
    whole.body.shapes.push_back(call.shape);
    whole.commands.emplace_back(call);
  }
  return std::nullopt;
}

void take_from_input(Client& client, Recorder& recorder, const Whole& whole) {
  client.take(whole.consumed);
  client.clients().count_commands(whole.commands.size());
  for (const Recorder::Part& part : whole.commands) recorder.count_within(client, part);
}

}  // namespace

std::optional<Step> Router::run_if_only_reads(Client& client, std::string_view body,
                                              upstream::Slot slot, bool is_acknowledged) {
  std::deque<std::vector<std::string_view>> words;
  std::vector<command::Call> calls;
  TransactionBody shapes{{}, is_acknowledged};
  for (resp::Reader reader(body); !reader.done();) {
    const std::string_view request = reader.next_value();
    const command::Call& call = calls.emplace_back(
        command::classify(words.emplace_back(resp::split_request(request)), request));
    if (!call.has(flag::cacheable) || call.has(flag::hands_off) ||
        !fits_lane(call, client.session().protocol()))
      return std::nullopt;
    shapes.shapes.push_back(call.shape);
  }
  if (calls.empty() || body.size() > largest_whole) return std::nullopt;

  const Target target{slot};
  if (!forwarder_.may_take_lane(client, slot, true)) return Step::wait;
  const ChosenLane chosen = forwarder_.primary_lane(client, target, true);
  chosen.lane.note_use();
  std::string opening(is_acknowledged ? "" : resp::ok);
  for (std::size_t i = 0; !is_acknowledged && i < calls.size(); ++i) opening += resp::queued;
  bool would_hit = false;
  if (const auto step = reads_.serve_transaction(client, chosen, calls, opening, would_hit))
    return step;

  const std::string bytes = resp::command({"MULTI"}).append(body).append(resp::command({"EXEC"}));
  command::Call exec = command::as_transaction(bytes, 0);
  exec.flags = flag::reads;
  // If this fails for the MULTI, the client is closed, as its next commands count on it.
  exec.flags |= is_acknowledged ? 0 : flag::opens;
  if (const auto step = forwarder_.check_before_sending(client, chosen.lane.connection(), exec))
    return step;
  exec.flags = flag::reads;
  if (!would_hit) reads_.fill_for_transaction(client, chosen, calls);
  ForwardedCommand forwarded(forwarder_, Reply(client, would_hit ? Order::observed : Order::free),
                             exec, target);
  if (would_hit) forwarded.watcher = reads_.observe_transaction(client, calls);
  forwarded.make_transaction(std::move(shapes));
  forwarder_.forward(std::move(forwarded), chosen.lane);
  if (topology_.is_cluster()) client.sequence().guard(slot, false);
  return Step::done;
}

Step Router::begin_transaction(Client& client, const command::Call& multi) {
  auto whole = client.is_muted()
                   ? std::nullopt
                   : find_whole(client, multi, settings_.limits.request_size, needs_stages_);
  const Target target{0};
  if (!whole) return forwarder_.send_dedicated(client, multi, target);

  reads_.recorder().run_as(*whole->exec);
  const std::string_view body =
      std::string_view(whole->bytes)
          .substr(multi.bytes.size(), whole->body_end - multi.bytes.size());
  if (const auto step = (whole->flags & (flag::writes | flag::opaque)) == 0
                            ? run_if_only_reads(client, body, 0, false)
                            : std::nullopt) {
    if (*step == Step::done) take_from_input(client, reads_.recorder(), *whole);
    return *step;
  }

  if (!forwarder_.may_take_lane(client, target.slot, false)) return Step::wait;
  upstream::Lane& lane = forwarder_.primary_lane(client, target, false).lane;
  lane.note_use();
  if (const auto step = forwarder_.check_before_sending(client, lane.connection(), multi))
    return *step;

  take_from_input(client, reads_.recorder(), *whole);
  const command::Call exec = command::as_transaction(whole->bytes, whole->flags);
  ForwardedCommand forwarded(forwarder_, Reply(client, Order::bars_hits), exec, target);
  forwarded.make_transaction(std::move(whole->body));
  forwarder_.forward(std::move(forwarded), lane);
  return Step::done;
}

}  // namespace nearside::core
