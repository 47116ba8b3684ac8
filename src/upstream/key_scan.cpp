#include "nearside/upstream/key_scan.hpp"

#include <absl/strings/str_split.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

// SWAPDB is never announced, and can carry keys from a database not yet scanned to one that has
// been.
std::string count_of_swaps(std::string_view commandstats) {
  const std::string_view text = resp::text_of(commandstats);
  const std::string_view line = text.substr(std::min(text.size(), text.find("cmdstat_swapdb:")));
  return std::string(line.substr(0, line.find(',')));
}

}  // namespace

std::string pattern_for_prefix(std::string_view prefix) {
  std::string pattern;
  for (const char c : prefix) {
    if (std::string_view("*?[]\\").find(c) != std::string_view::npos) pattern += '\\';
    pattern += c;
  }
  return pattern + '*';
}

KeyScan::KeyScan(Connection& connection, std::string pattern, Events events)
    : connection_(connection),
      pattern_(std::move(pattern)),
      events_(std::move(events)),
      pause_(connection.node().loop(), [this] { step(); }) {
  pause_.start(Duration::zero());
}

void KeyScan::ask(const std::vector<std::string>& commands,
                  void (KeyScan::*then)(const Query::Replies&)) {
  const auto done = [weak = weak_from_this(), then](const Query::Replies& replies, Time sent) {
    const std::shared_ptr<KeyScan> self = weak.lock();
    if (!self) return;
    const auto error = std::ranges::find_if(
        replies, [](const std::string& reply) { return resp::is_error(reply); });
    if (replies.empty() || error != replies.end()) {
      self->events_.on_end(replies.empty() ? self->connection_.last_cause()
                                           : printable(resp::text_of(*error)));
      return;
    }
    self->last_trip_ = read_clock() - sent;
    ((*self).*then)(replies);
  };
  Buffer& out = connection_.send(std::make_unique<Query>(commands.size(), done));
  for (const std::string& command : commands) out.append(command);
}

void KeyScan::step() {
  const std::string commandstats = resp::command({"INFO", "commandstats"});
  if (!std::exchange(has_begun_, true)) {
    // While Redis loads, INFO lists only some databases, and it takes a SCAN to say so.
    ask({resp::command({"SCAN", "0", "COUNT", "1"}), commandstats,
         resp::command({"INFO", "keyspace"})},
        &KeyScan::on_census);
  } else if (databases_.empty()) {
    ask({commandstats}, &KeyScan::on_last_check);
  } else {
    ask({resp::command({"SELECT", databases_.back()}),
         resp::command({"SCAN", cursor_, "MATCH", pattern_, "COUNT", "1000"})},
        &KeyScan::on_batch);
  }
}

// Its lines are like "db0:keys=5,expires=0,avg_ttl=0".
void KeyScan::on_census(const Query::Replies& replies) {
  swaps_ = count_of_swaps(replies[1]);
  std::size_t keys = 0;
  const std::vector<std::string> lines =
      absl::StrSplit(std::string(resp::text_of(replies[2])), '\n');
  for (const std::string& line : lines) {
    const std::vector<std::string> parts = absl::StrSplit(line, absl::ByAnyChar(":=,"));
    if (parts.size() < 3 || !line.starts_with("db")) continue;
    databases_.push_back(parts[0].substr(2));
    keys += static_cast<std::size_t>(parse_integer(parts[2]).value_or(0));
  }
  events_.on_begin(keys);
  step();
}

void KeyScan::on_batch(const Query::Replies& replies) {
  resp::Reader reader(replies[1]);
  reader.next();
  cursor_ = reader.next().text;
  for (std::size_t keys = reader.next().children; keys > 0; --keys)
    events_.on_key(reader.next().text);
  if (cursor_ == "0") databases_.pop_back();
  pause_.start(last_trip_);
}

void KeyScan::on_last_check(const Query::Replies& replies) {
  events_.on_end(count_of_swaps(replies[0]) == swaps_ ? "" : "databases were swapped meanwhile");
}

}  // namespace nearside::upstream
