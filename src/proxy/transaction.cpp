#include "transaction.hpp"

#include <optional>

#include "effects.hpp"
#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/link.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "retries.hpp"
#include "routing.hpp"

namespace nearside::proxy {
namespace {

namespace flag = command::flag;

constexpr std::size_t largest_whole = 256 << 10;

struct Whole {
  std::string bytes;                // from after MULTI, through EXEC
  std::size_t consumed = 0;         // the same, in the input
  std::vector<resp::Shape> shapes;  // of the commands in between
  command::Flags flags = 0;
};

std::optional<Whole> find_whole(const Client& client) {
  const std::string_view input = client.lookahead().substr(0, largest_whole);
  const resp::RequestLimits limits{client.proxy().settings.limits.request_size};
  resp::RequestScanner scanner;
  resp::Request request;
  Whole whole;
  while (scanner.scan(input.substr(whole.consumed), limits, request) == resp::Scan::complete &&
         !request.args.empty()) {
    const command::Call call = command::classify(request.args, request.bytes);
    whole.consumed += request.consumed;
    whole.bytes += request.bytes;
    whole.flags |= call.flags;
    if (call.kind == command::Kind::exec) return whole;
    if (!fits_lane(call, client.session().protocol) || call.kind == command::Kind::info ||
        is_under_policy(client.proxy(), call))
      break;
    whole.shapes.push_back(call.shape);
  }
  return std::nullopt;
}

// Its replies are MULTI's, one for each command, EXEC's, and a PONG as for a script.
class Transaction final : public upstream::Request {
 public:
  Transaction(Client& client, upstream::Lane& lane, const Whole& whole)
      : effects_(client.proxy(), whole.flags & ~flag::writes, {}),
        reply_(client, Order::bars_hits),
        protocol_(client.session().protocol),
        lane_(lane),
        requests_(whole.bytes),
        shapes_(whole.shapes) {}

  bool on_reply(std::string_view frame) override {
    const std::size_t index = answered_++;
    if (index == 0) {
      out_.append(frame);
    } else if (index <= shapes_.size()) {
      resp::write_reply(out_, frame, shapes_[index - 1],
                        protocol_);  // it ran, if MULTI was refused
    } else if (index == shapes_.size() + 1) {
      resp::write_results(out_, frame, shapes_, protocol_);
    } else {
      effects_.on_reply(resp::ok, lane_.node(), lane_.scope());
      reply_.send(out_.view());
      return true;
    }
    return false;
  }

  void on_failure(const upstream::Failure& failure) override {
    if (failure.kind == upstream::Failure::Kind::unknown) {
      effects_.on_unknown_outcome(requests_);
      reply_.client().retries().give_up_interrupted_reads();
    }
    upstream::Failure all = {failure.kind, std::string(out_.view())};
    for (; answered_ < shapes_.size() + 2; ++answered_) all.reply += failure.reply;
    reply_.fail(all);
  }

 private:
  Effects effects_;
  Reply reply_;
  resp::Protocol protocol_;
  upstream::Lane& lane_;
  std::string requests_;
  std::vector<resp::Shape> shapes_;
  std::size_t answered_ = 0;
  Buffer out_;
};

}  // namespace

Step begin_transaction(Client& client, const command::Call& multi) {
  const bool is_plain = !client.session().is_muted() && !client.proxy().settings.upstream.read_only;
  const auto whole = is_plain ? find_whole(client) : std::nullopt;
  const Target target{0};
  if (!whole) return send_on_link(client, multi, target);
  if (!may_take_lane(client, target.slot, false)) return Step::wait;
  upstream::Lane& lane =
      client.session().identity->lane(node_for(client, target), client.session().database);
  if (const auto step = admit(client, lane.connection(), multi)) return *step;
  Buffer& out = lane.connection().send(std::make_unique<Transaction>(client, lane, *whole));
  out.append(multi.bytes);
  out.append(whole->bytes);
  out.append(resp::ping);
  client.take(whole->consumed);
  client.proxy().stats.commands += whole->shapes.size() + 1;
  return Step::done;
}

std::optional<std::size_t> queued_commands(const Client& client) {
  if (const auto& transaction = client.session().transaction) return transaction->shapes.size();
  Link* link = client.links().pinned();
  if (link == nullptr || !link->state().in_transaction()) return std::nullopt;
  return static_cast<std::size_t>(link->state().queued());
}

void note_queued(Client& client, FollowUps::Command command) {
  auto& noted = client.session().follow_ups;
  if (!noted) noted = std::make_unique<FollowUps>(FollowUps{client.session().database});
  for (const std::string& key : command.keys) noted->bytes += key.size() + sizeof(std::string);
  noted->commands.push_back(std::move(command));
  if (noted->bytes > client.proxy().settings.limits.request_size)
    client.close("the keys that its transaction deletes are more than limits.request_size");
}

}  // namespace nearside::proxy
