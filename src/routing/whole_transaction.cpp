// Starts a transaction in front of one server. If all of it is already in the input, as client
// libraries send it, it takes the lane in one piece. Otherwise it takes a dedicated connection.

#include "nearside/client/clients.hpp"
#include "nearside/routing/router.hpp"

namespace nearside::core {
namespace {

namespace flag = command::flag;

constexpr std::size_t largest_whole = 256 << 10;

struct Whole {
  std::string bytes;         // from MULTI through EXEC
  std::size_t consumed = 0;  // of the input behind MULTI
  TransactionBody body = {};
  command::Flags flags = 0;  // of the commands in between
};

std::optional<Whole> find_whole(const Client& client, const command::Call& multi,
                                std::size_t largest_request,
                                const Router::NeedsStages& needs_stages) {
  const std::string_view input = client.lookahead().substr(0, largest_whole);
  resp::RequestScanner scanner;
  resp::Request request;
  Whole whole{std::string(multi.bytes)};
  while (scanner.scan(input.substr(whole.consumed), {largest_request}, request) ==
             resp::Scan::complete &&
         !request.args.empty()) {
    const command::Call call = command::classify(request.args, request.bytes);
    whole.consumed += request.consumed;
    whole.bytes += request.bytes;
    if (call.kind == command::Kind::exec) return whole;
    if (!fits_lane(call, client.session().protocol()) || call.kind == command::Kind::info ||
        needs_stages(call))
      break;
    whole.flags |= call.flags;
    whole.body.shapes.push_back(call.shape);
  }
  return std::nullopt;
}

}  // namespace

Step Router::begin_transaction(Client& client, const command::Call& multi) {
  auto whole = client.is_muted()
                   ? std::nullopt
                   : find_whole(client, multi, settings_.limits.request_size, needs_stages_);
  const Target target{0};
  if (!whole) return forwarder_.send_dedicated(client, multi, target);

  if (!forwarder_.may_take_lane(client, target.slot, false)) return Step::wait;
  upstream::Lane& lane = forwarder_.primary_lane(client, target, false).lane;
  if (const auto step = forwarder_.check_before_sending(client, lane.connection(), multi))
    return *step;

  client.take(whole->consumed);
  client.clients().count_commands(whole->body.shapes.size() + 1);
  const command::Call exec = command::as_transaction(whole->bytes, whole->flags);
  ForwardedCommand forwarded(forwarder_, Reply(client, Order::bars_hits), exec, target);
  forwarded.make_transaction(std::move(whole->body));
  forwarder_.forward(std::move(forwarded), lane);
  return Step::done;
}

}  // namespace nearside::core
