#include "warmer.hpp"

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/coherence/single_reads.hpp"
#include "nearside/command/table.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::refill {

using namespace std::chrono_literals;

Warmer::Warmer(core::Proxy& proxy, Task task)
    : proxy_(proxy),
      task_(std::move(task)),
      logged_(read_clock()),
      next_step_(proxy.loop(), [this] { step(); }) {
  // A client's command leaves the cache at least half of what it holds.
  const cache::Store& store = proxy.coherence().store();
  if (!task_.needs_warm_rule) total_ = {store.size() / 2, store.size() * store.usual_size() / 2};
  for (upstream::Node* node : proxy.topology().primaries())
    nodes_.push_back(node->shared_from_this());
  next_step_.start(0s);
}

upstream::Lane& Warmer::lane_for(const std::string& key) const {
  return core::lane_of_readers(proxy_.coherence(), proxy_.topology(), *task_.identity,
                               task_.database, key);
}

void Warmer::ask(const std::vector<std::string>& commands, void (Warmer::*then)(const Replies&)) {
  upstream::Node& node = *nodes_.back();
  if (!node.is_available()) {
    end(node.refusal().reply);
    return;
  }
  upstream::Connection& connection = task_.identity->lane(node, task_.database).connection();
  const auto done = [weak = weak_from_this(), &connection, then](const Replies& replies,
                                                                 Time /*sent*/) {
    const std::shared_ptr<Warmer> self = weak.lock();
    if (self && replies.empty()) self->end(connection.last_failure().reply);
    if (self && !replies.empty()) ((*self).*then)(replies);
  };
  Buffer& out = connection.send(std::make_unique<upstream::Query>(commands.size(), done));
  for (const std::string& command : commands) out.append(command);
}

void Warmer::step() {
  const Time now = read_clock();
  const std::uint16_t get = command::id_of(*command::find_spec("get"));
  for (const std::string& key : std::exchange(batch_, {})) {
    if (proxy_.coherence().store().find({lane_for(key).scope(), get, key, {}}, now) != nullptr)
      ++loaded_;
  }
  if (nodes_.empty() || is_full_ || !task_.is_wanted()) {
    end("");
    return;
  }
  if (now - logged_ >= 2s) {
    logged_ = now;
    log::info(fmt::format("warming '{}': {} keys so far", printable(task_.pattern), loaded_));
  }
  ask({resp::command({"SCAN", cursor_, "MATCH", task_.pattern, "COUNT", "256"})}, &Warmer::on_keys);
}

void Warmer::on_keys(const Replies& replies) {
  const auto parts = resp::elements_of(replies[0]);
  if (parts.size() != 2) {
    end(replies[0]);
    return;
  }
  cursor_ = resp::text_of(parts[0]);
  std::vector<std::string> commands;
  for (const std::string_view frame : resp::elements_of(parts[1])) {
    const std::string_view key = resp::text_of(frame);
    const config::Rule& rule = proxy_.settings().rules.match(key);
    if (!rule.fills() || (task_.needs_warm_rule && !rule.warm) || key.size() > cache::longest_name)
      continue;
    batch_.emplace_back(key);
    commands.push_back(resp::command({"STRLEN", key}));
  }
  if (commands.empty()) {
    on_lengths({});
  } else {
    ask(commands, &Warmer::on_lengths);
  }
}

// An error is for a key of another type, or one that the user may not read.
void Warmer::on_lengths(const Replies& replies) {
  if (cursor_ == "0") nodes_.pop_back();
  // The next step comes when the last fetch of this batch lets go of the token.
  const std::shared_ptr<void> token(nullptr, [weak = weak_from_this()](void*) {
    if (const std::shared_ptr<Warmer> self = weak.lock()) self->next_step_.start(0s);
  });
  const std::vector<std::string> keys = std::exchange(batch_, {});
  for (std::size_t i = 0; i < replies.size() && !is_full_; ++i) {
    const auto length = static_cast<std::size_t>(resp::integer_of(replies[i]).value_or(-1));
    upstream::Lane& lane = lane_for(keys[i]);
    if (length > proxy_.settings().cache.max_entry_size ||
        !lane.caches(proxy_.settings().rules.match(keys[i])))
      continue;
    // With its framing, and its part of the tables.
    const std::size_t cost =
        cache::Arena::cost(sizeof(cache::Entry) + keys[i].size() + length + 8) + 16;
    if (!take_room(proxy_.settings().rules.match(keys[i]).share, cost)) continue;
    batch_.push_back(keys[i]);
    proxy_.reads().fill_in_background(lane, proxy_.topology().slot_for(keys[i]),
                                      resp::command({"GET", keys[i]}), token);
  }
}

bool Warmer::take_room(const config::Share& share, std::size_t bytes) {
  Load& of_share = by_share_[share.prefix];
  is_full_ = !total_.has_room(bytes, proxy_.coherence().store().budget() + 1,
                              proxy_.settings().cache.max_entries);
  if (is_full_ || !of_share.has_room(bytes, share.max_memory, share.max_entries)) return false;
  for (Load* load : {&total_, &of_share}) *load = {load->entries + 1, load->bytes + bytes};
  return true;
}

void Warmer::end(std::string_view error) {
  const std::string pattern = printable(task_.pattern);
  if (error.empty()) {
    log::info(fmt::format("warmed '{}': {} keys{}", pattern, loaded_,
                          is_full_ ? ", as many as fit" : ""));
  } else if (!error.starts_with("-NOAUTH") || task_.needs_warm_rule) {
    log::warning(fmt::format("warming '{}' stopped after {} keys: {}", pattern, loaded_,
                             printable(resp::text_of(error))));
  }
  nodes_.clear();
  std::exchange(task_.done,
                {})(error.empty() ? fmt::format(":{}\r\n", loaded_) : std::string(error));
}

}  // namespace nearside::refill
