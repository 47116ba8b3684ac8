#include "fetch.hpp"

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "retries.hpp"

namespace nearside::proxy {
namespace {

std::uint64_t hash_of(const upstream::Lane& lane, std::string_view request) {
  return hash_bytes(request, lane.scope()) | 1U;
}

}  // namespace

Fetch::Fetch(Proxy& proxy, upstream::Lane& lane, upstream::Slot slot, std::string_view request)
    : proxy_(proxy),
      lane_(lane),
      slot_(slot),
      request_(request),
      fill_(proxy.coherence, lane.scope()) {}

Fetch::~Fetch() {
  const auto found = proxy_.fetches.find(hash_);
  if (found != proxy_.fetches.end() && found->second == this) proxy_.fetches.erase(found);
}

Fetch* Fetch::find(Proxy& proxy, const upstream::Lane& lane, std::string_view request,
                   Time barrier) {
  const auto found = proxy.fetches.find(hash_of(lane, request));
  if (found == proxy.fetches.end()) return nullptr;
  Fetch& fetch = *found->second;
  const bool fits = &fetch.lane_ == &lane && fetch.request_ == request && fetch.sent >= barrier &&
                    fetch.fill_.is_current();
  return fits ? &fetch : nullptr;
}

Fetch& Fetch::start(std::unique_ptr<Fetch> fetch, std::string_view command) {
  Fetch& started = *fetch;
  if (started.fill_.size() > 0) {
    started.lane_.track_next_read();
  } else {
    started.lane_.spare_next_read();
  }
  Buffer& out = started.lane_.connection().send(std::move(fetch));
  for (std::size_t i = 0; i < started.fill_.size(); ++i) {
    out.append("*2\r\n$4\r\nPTTL\r\n");
    resp::write_bulk(out, started.fill_.name(i));
  }
  out.append(command);
  return started;
}

// One that joins after the fetch has left may find that the key expired in between.
void Fetch::add_waiter(Client& client, Order order, const ReadOptions& options) {
  const bool is_late = sent != never;
  waiters_.push_back({Reply(client, is_late || may_go_again() ? Order::bars_writes : order),
                      is_late ? client.now() : long_ago, options.stale});
}

bool Fetch::on_reply(std::string_view frame) {
  if (fill_.wants_ttl()) {
    fill_.on_ttl(frame);
    return false;
  }
  if (resp::is_error(frame)) {
    for (Waiter& waiter : waiters_) {
      Errand errand = errand_for(waiter);
      if (!errand.follow(frame, lane_.node())) errand.reply.send(frame);
    }
    return true;
  }
  if (fill_.ttl_was_refused() && lane_.caches()) {
    lane_.stop_caching(
        fmt::format("user '{}' is refused PTTL", printable(lane_.connection().login().user())));
  }
  for (std::size_t i = 0; i < fill_.size(); ++i) {
    if (fill_.is_absent(i)) proxy_.filters.note_absent(fill_.name(i), slot_);
  }
  finish(frame);
  return true;
}

void Fetch::on_failure(const upstream::Failure& failure) {
  for (Waiter& waiter : waiters_) errand_for(waiter).recover(failure, lane_.node());
}

std::string_view Fetch::own(std::string_view part, std::string_view original) const {
  return std::string_view(request_).substr(static_cast<std::size_t>(part.data() - original.data()),
                                           part.size());
}

void Fetch::allow_joining() {
  hash_ = hash_of(lane_, request_);
  proxy_.fetches[hash_] = this;
}

void Fetch::answer(std::string_view frame, resp::Shape shape) {
  const Time expires = fill_.earliest_expiry(sent);
  for (Waiter& waiter : waiters_) {
    if (waiter.arrival < expires) {
      waiter.reply.send(frame, shape);
    } else {
      send_again(waiter);
    }
  }
}

void Fetch::send_again(Waiter& waiter) const {
  Client& client = waiter.reply.client();
  client.retries().add(errand_for(waiter), Duration::zero());
}

Errand Fetch::errand_for(Waiter& waiter) const {
  const auto args = resp::split_request(request_);
  Errand errand(std::move(waiter.reply), command::classify(args, request_), {slot_});
  errand.stale = waiter.stale;
  errand.on_replica = lane_.connection().login().reads_replica;
  return errand;
}

}  // namespace nearside::proxy
