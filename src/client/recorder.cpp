#include "nearside/client/recorder.hpp"

#include "nearside/command/table.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::core {
namespace {

using insight::Event;
namespace flag = command::flag;

bool says_absent(std::string_view command, std::string_view reply) {
  if (reply.size() > 7) return false;
  return resp::is_null(reply) || reply == "+none\r\n" ||
         (command == "exists" ? reply == ":0\r\n"
                              : reply.size() == 4 && reply[0] != ':' && reply[1] == '0');
}

}  // namespace

void Recorder::run_as(const command::Spec& exec) {
  running_.command = command::id_of(exec);
}

std::string_view Recorder::key() const {
  const command::Call* call = running_.call;
  return call == nullptr || call->keys.empty() ? ""
                                               : call->keys[0].substr(0, insight::longest_shown);
}

Asked Recorder::take_place(const Client& client) {
  if (running_.call == nullptr) return {};
  running_.has_place = true;
  return {.arrived = client.arrival(),
          .started = std::min(client.waits_for_redis_since(), recent_time()),
          .command = running_.command,
          .is_blocking = client.is_about_to_block(),
          .has_one_key = running_.call->keys.size() == 1,
          .has_missed = running_.has_missed,
          .names_only_key = running_.call->args.size() == 2};
}

void Recorder::on_done(const Client& client) {
  const command::Call& call = *running_.call;
  times_.count(running_.command);
  if (call.has(flag::writes)) note_writes(client, call);
  if (running_.has_place) return;
  times_.note_local(running_.command);
  if (recent_time() - client.arrival() >= settings_.telemetry.slow)
    log_slow(client, {client.arrival(), client.waits_for_redis_since(), running_.command}, key());
}

void Recorder::note_writes(const Client& client, const command::Call& call) {
  const std::size_t whole =
      call.unfinished != nullptr ? call.unfinished->least_size : call.bytes.size();
  for (std::size_t i = 0; i < call.keys.size(); ++i) {
    const std::string_view key = call.keys[i];
    std::size_t size = call.keys.size() == 1 ? whole : 0;
    // As in MSET, where each key's value is behind it.
    if (size == 0 && call.spec->keys.step == 2 && call.spec->keys.first == 1 &&
        2 * i + 2 < call.args.size())
      size = key.size() + call.args[2 * i + 2].size();
    note(client, key, Event::write, {.request = size});
  }
}

void Recorder::count_within(const Client& client, const Part& part) {
  times_.count(command::id_of(*part.spec));
  if (part.written) note(client, *part.written, Event::write, {.request = part.size});
}

void Recorder::look_at(const Client& client, std::string_view key, std::optional<Event> event,
                       insight::BigKeys::Sizes sizes) {
  if (event) traffic_.add(client.session().owner(), key, *event, client.now());
  note_size(client, key, sizes);
}

void Recorder::note_size(const Client& client, std::string_view key,
                         insight::BigKeys::Sizes sizes) {
  if (sizes.larger() > 0)
    big_keys_.add(client.session().owner(), key.substr(0, insight::longest_shown), sizes,
                  recent_time());
}

void Recorder::on_reply(const Client& client, const Asked& asked, std::string_view key,
                        std::string_view reply) {
  if (asked.arrived == never) return;
  if (asked.has_one_key) {
    const std::size_t size = asked.streamed + reply.size();
    if (asked.has_missed && asked.names_only_key &&
        says_absent(times_.rows()[asked.command].name, reply)) {
      note(client, key, Event::absent);
    } else if (asked.has_missed || size >= sure_size) {
      note_size(client, key, {.reply = size});
    }
  }
  if (asked.is_blocking) return;
  const Duration taken = recent_time() - asked.arrived;
  times_.time_forwarded(asked.command, taken);
  if (taken >= settings_.telemetry.slow) log_slow(client, asked, key);
}

// If this is not the reply to one plain round trip, all since the command started is put down to
// Redis. So is the wait for a connection to open.
void Recorder::log_slow(const Client& client, const Asked& asked, std::string_view key) {
  const Time now = recent_time();
  const upstream::Trip& trip = topology_.environment().trip;
  const bool is_plain = trip.node != nullptr && trip.sent > asked.started &&
                        std::max(trip.logged_in, client.sequence().last_retry()) < asked.started;
  const Time left = std::clamp(is_plain ? trip.sent : asked.started, asked.arrived, now);
  insight::SlowCommand slow{
      client.session().owner(), unix_ms(), times_.rows()[asked.command].name, std::string(key), {},
      left - asked.arrived,     now - left};
  if (trip.node != nullptr) {
    slow.node = trip.node->name();
  } else if (asked.started != never && topology_.is_ready()) {
    slow.node =
        (key.empty() ? topology_.home() : topology_.primary(topology_.slot_for(key))).name();
  }
  slow_log_.add(std::move(slow));
}

}  // namespace nearside::core
