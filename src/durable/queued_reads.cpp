#include "queued_reads.hpp"

#include <algorithm>

#include "nearside/resp/writer.hpp"

namespace nearside::durable {
namespace {

void write_values(Buffer& out, resp::Protocol protocol, bool is_mget,
                  const Journal::Writes& writes) {
  if (is_mget) resp::write_array(out, writes.size());
  for (const WriteQueue::Write& write : writes)
    write->has_expired() ? resp::write_null(out, protocol) : resp::write_bulk(out, write->value);
}

void send_values(core::Reply& reply, bool is_mget, const Journal::Loaded& loaded) {
  if (!loaded.error.empty()) return reply.send(resp::error("ERR nearside: " + loaded.error));
  Buffer values;
  write_values(values, reply.client().session().protocol(), is_mget, loaded.writes);
  reply.send(values.view());
}

}  // namespace

// Redis's last word on the user's rights counts. After a restart in an outage, that word is the
// write itself, which was queued only because Redis had said that this user may do all to its key.
bool QueuedReads::may_read(core::Client& client, std::string_view key) const {
  const upstream::Identity& identity = *client.session().identity();
  if (identity.was_accepted()) return identity.was_known_to_own(key);
  if (!journal_.has_same_user() ||
      std::ranges::any_of(identity.lanes(), &upstream::Lane::was_refused))
    return false;
  const upstream::Topology& topology = proxy_.topology();
  if (topology.is_ready() ? topology.primary(topology.slot_for(key)).is_failing()
                          : topology.is_unreachable())
    return true;
  // The first try to connect is still under way.
  client.wake_at(client.now() + std::chrono::milliseconds(10));
  return false;
}

std::optional<core::Step> QueuedReads::try_answer(core::Client& client, const command::Call& call) {
  const bool is_mget = call.kind == command::Kind::mget;
  if ((call.kind != command::Kind::get && !is_mget) || call.options.fresh) return std::nullopt;
  const std::size_t most_bytes =
      std::min(proxy_.settings().limits.reply_backlog, allowances_.largest_read());
  std::vector<WriteQueue::Entry> entries;
  Journal::Writes in_memory;
  std::size_t bytes = 0;
  for (const std::string_view key : call.args.subspan(1)) {
    const WriteQueue::Entry* entry = queue_.find({client.session().database(), std::string(key)});
    if (entry == nullptr || bytes > most_bytes || !may_read(client, key)) return std::nullopt;
    entries.push_back(*entry);
    bytes += entry->cost;
    if (entry->write) in_memory.push_back(entry->write);
  }
  if (!client.is_idle()) return core::Step::wait;
  if (const auto step = client.await_memory(bytes)) return step;
  if (in_memory.size() == entries.size()) {
    write_values(client.out(), client.session().protocol(), is_mget, in_memory);
    return core::Step::done;
  }
  if (!journal_.can_load()) {
    journal_.wait(client.task());
    return core::Step::wait;
  }
  const auto reply = std::make_shared<core::Reply>(client, core::Order::bars_stages);
  journal_.load(std::move(entries), [reply, is_mget](const Journal::Loaded& loaded) {
    send_values(*reply, is_mget, loaded);
  });
  return core::Step::done;
}

}  // namespace nearside::durable
